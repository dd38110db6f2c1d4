//! Policies against histories with wrong clocks, gaps, and sources that fail.

use jiff::Timestamp;
use jiff::tz::{TimeZone, offset};

use super::*;
use crate::catalog::DeviceId;
use crate::catalog::entry::tests::upload;
use crate::catalog::index::tests::{id, index_of};
use crate::catalog::{Entry, Upload};
use crate::content::LinkKind;

const NONE: Policy = Policy {
    last: 0,
    hourly: 0,
    daily: 0,
    weekly: 0,
    monthly: 0,
    yearly: 0,
    within: Duration::ZERO,
};

fn uploads(times: &[&str]) -> Vec<Upload> {
    let made = |(counter, time): (u64, &&str)| Upload {
        seconds: format!("{time}:00Z")
            .parse::<Timestamp>()
            .unwrap()
            .as_second(),
        ..upload("a", counter, counter)
    };
    (1..).zip(times).map(made).collect()
}

fn kept(policy: Policy, uploads: &[Upload], hours_east: i8) -> Vec<u64> {
    let index = index_of(
        uploads
            .iter()
            .map(|upload| Entry::Version(upload.clone().into())),
    );
    let now: Timestamp = "2025-01-06T12:00Z".parse().unwrap();
    let now = now.to_zoned_datetime(TimeZone::fixed(offset(hours_east)));
    let verdicts = policy.apply(index.versions().collect(), &now).unwrap();
    let kept = verdicts
        .iter()
        .filter(|verdict| !verdict.reasons.is_empty());
    kept.map(|verdict| verdict.version.counter()).collect()
}

#[test]
fn each_rule_keeps_the_newest_of_its_periods() {
    let uploads = uploads(&[
        "2024-11-30T10",
        "2024-12-29T10",
        "2024-12-31T10",
        "2025-01-05T10",
        "2025-01-05T23",
        "2025-01-06T10",
        "2025-01-06T10",
    ]);
    let kept = |policy, zone| kept(policy, &uploads, zone);
    assert_eq!(kept(Policy { last: 2, ..NONE }, 0), [6, 7]);
    assert_eq!(kept(Policy { hourly: 3, ..NONE }, 0), [4, 5, 7]);
    assert_eq!(kept(Policy { daily: 3, ..NONE }, 0), [3, 5, 7]);
    assert_eq!(kept(Policy { daily: 3, ..NONE }, 2), [3, 4, 7]);
    assert_eq!(kept(Policy { weekly: 3, ..NONE }, 0), [2, 5, 7]);
    assert_eq!(kept(Policy { monthly: 9, ..NONE }, 0), [1, 3, 7]);
    assert_eq!(
        kept(
            Policy {
                yearly: 2,
                last: 2,
                ..NONE
            },
            0
        ),
        [3, 6, 7]
    );
    assert_eq!(
        kept(
            Policy {
                within: Duration::from_secs(86_400),
                ..NONE
            },
            0
        ),
        [4, 5, 6, 7]
    );
    assert_eq!(
        kept(
            Policy {
                within: Duration::MAX,
                ..NONE
            },
            0
        )
        .len(),
        7
    );
}

#[test]
fn a_clock_a_year_off_neither_reorders_versions_nor_ages_them_out() {
    let week = Policy {
        within: Duration::from_secs(7 * 86_400),
        ..NONE
    };
    for wrong in ["2026-01-06T10", "2024-01-06T10"] {
        let last = uploads(&["2025-01-04T10", "2025-01-05T10", wrong]);
        assert_eq!(kept(week, &last, 0), [1, 2, 3]);
        assert_eq!(kept(Policy { last: 1, ..NONE }, &last, 0), [3]);
        let first = uploads(&[wrong, "2025-01-05T10"]);
        assert_eq!(kept(Policy { daily: 1, ..NONE }, &first, 0), [2]);
    }
}

#[test]
fn neither_another_host_nor_an_empty_source_pushes_data_out() {
    let mut uploads = uploads(&["2025-01-01T10"; 5]);
    uploads[0].host = b"other".to_vec();
    (uploads[3].bytes, uploads[4].bytes) = (0, 0);
    assert_eq!(kept(Policy { last: 1, ..NONE }, &uploads, 0), [3, 5, 1]);
    assert!(matches!(NONE.check(), Err(Error::EmptyPolicy)));
}

const LAST: Policy = Policy { last: 1, ..NONE };

/// Trees with these numbers of files, bytes and skipped entries.
fn trees(sizes: &[(u64, u64, u64)]) -> Vec<Upload> {
    let mut uploads = uploads(&vec!["2025-01-01T10"; sizes.len()]);
    for (upload, &sizes) in uploads.iter_mut().zip(sizes) {
        upload.link.kind = LinkKind::Directory;
        (upload.files, upload.bytes, upload.skipped) = sizes;
    }
    uploads
}

#[test]
fn paths_that_share_a_base_name_are_judged_apart_unless_the_user_chose_the_name() {
    for (paths, expected) in [
        (["/shop/a", "/blog/a", "/blog/a"], &[3, 1][..]),
        (["/shop/a", "", ""], &[3, 1]),
        (["/snap/1", "/snap/2", ""], &[3]),
    ] {
        let mut uploads = uploads(&["2025-01-01T10"; 3]);
        for (upload, path) in uploads.iter_mut().zip(paths) {
            upload.path = path.into();
        }
        assert_eq!(kept(LAST, &uploads, 0), expected, "{paths:?}");
    }
}

#[test]
fn a_version_stays_until_a_later_one_can_stand_in_for_it() {
    let whole = (50, 9000, 0);
    let marker = (1, 0, 0);
    let partial = (40, 8000, 1);
    let worse = (30, 7000, 2);
    for (sizes, expected) in [
        (&[whole, whole, partial, partial][..], &[2, 4][..]),
        (&[whole, partial, partial, worse], &[1, 3, 4]),
        (&[partial, (20, 4000, 1)], &[1, 2]),
        (&[partial, (39, 7900, 1)], &[2]),
        (&[whole, (20, 400, 0)], &[1, 2]),
        (&[whole, worse, partial, whole], &[4]),
        (&[whole, whole, marker, marker], &[2, 4]),
        (&[whole, (2, 200, 0), (2, 200, 0)], &[1, 3]),
        (&[whole, (50, 0, 0)], &[1, 2]),
        (&[whole, partial, marker], &[1, 2, 3]),
        (&[whole, marker, whole], &[3]),
        (&[whole, (49, 1000, 0)], &[2]),
    ] {
        assert_eq!(kept(LAST, &trees(sizes), 0), expected, "{sizes:?}");
    }
}

#[test]
fn the_window_before_a_gap_stays_until_a_new_one_is_full() {
    let policy = Policy {
        within: Duration::from_secs(2 * 86_400),
        ..NONE
    };
    let history = [
        "2023-01-01T10",
        "2023-01-02T10",
        "2023-01-03T10",
        "2023-01-04T10",
    ];
    for (later, expected) in [
        (&["2024-01-05T10"][..], &[2, 3, 4, 5][..]),
        (&["2024-01-05T10", "2024-01-06T10"], &[2, 3, 4, 5, 6]),
        (
            &["2024-01-05T10", "2024-01-06T10", "2024-01-07T10"],
            &[5, 6, 7],
        ),
        (
            &["2024-01-05T10", "2024-06-01T10", "2025-01-05T10"],
            &[2, 3, 4, 6, 7],
        ),
        (&["1970-01-01T10", "2025-01-05T10"], &[2, 3, 4, 5, 6]),
    ] {
        let uploads = uploads(&[&history, later].concat());
        assert_eq!(kept(policy, &uploads, 0), expected, "{later:?}");
    }
    let monthly = uploads(&[
        "2024-09-01T10",
        "2024-10-01T10",
        "2024-11-01T10",
        "2024-12-01T10",
    ]);
    assert_eq!(kept(policy, &monthly, 0), [3, 4]);
}

#[test]
fn a_new_device_that_missed_versions_does_not_lose_its_own() {
    let uploads = uploads(&[
        "2025-01-01T10",
        "2025-01-02T10",
        "2025-01-03T10",
        "2025-01-04T10",
    ]);
    let entry = |upload: &Upload| Entry::Version(upload.clone().into());
    let mut index = index_of(uploads[..3].iter().map(entry));
    let blind = Upload {
        counter: 2,
        seconds: 0,
        ..uploads[3].clone()
    };
    index.add(id(9), DeviceId([1; 32]), entry(&blind));
    let verdicts = LAST
        .apply(index.versions().collect(), &ZonedDateTime::now())
        .unwrap();
    let reasons: Vec<String> = verdicts.iter().map(|it| it.reasons.join(",")).collect();
    assert_eq!(reasons, ["", "", "last from its device", "last"]);
}

#[test]
fn machines_that_share_a_host_name_each_keep_their_last_version() {
    for (devices, expected) in [
        ([1, 2, 1, 2, 2], &[3, 5][..]),
        ([1, 1, 2, 3, 3], &[5]),
        ([1, 2, 1, 1, 1], &[5]),
    ] {
        let mut index = index_of([]);
        for (upload, device) in uploads(&["2025-01-01T10"; 5]).into_iter().zip(devices) {
            index.add(
                id(upload.number as u8),
                DeviceId([device; 32]),
                Entry::Version(upload.into()),
            );
        }
        let mut verdicts = LAST
            .apply(index.versions().collect(), &ZonedDateTime::now())
            .unwrap();
        verdicts.retain(|verdict| !verdict.reasons.is_empty());
        assert!(
            verdicts
                .iter()
                .map(|it| it.version.counter())
                .eq(expected.iter().copied()),
            "{devices:?}"
        );
    }
}
