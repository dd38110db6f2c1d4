//! A month of a timer's calls to `dhtfs run --due`, by a faked clock.

use super::*;

#[test]
#[ignore = "needs faketime"]
fn a_month_of_nights_runs_each_job_as_often_as_it_should_and_tells_every_failure() {
    let mut cluster = Cluster::start(1);
    let home = cluster.client();
    write_docs(&home, 0);
    let told = logging("$DHTFS_JOB $NOW $DHTFS_JOB_RESULT $DHTFS_JOB_STEP");
    configure(
        &home,
        &format!(
            "\
[jobs.nightly]
paths = ['SCRATCH/docs']
every = '1d'
at = '02:30'
before = ['test', '!', '-e', 'SCRATCH/broken']
on-success = {told}
on-failure = {told}

[jobs.weekly]
command = ['echo', 'dump']
every = '1w'
on-success = {told}
on-failure = {told}"
        ),
    );

    // Summer time begins on 31 March, whose clocks go from 02:00 to 03:00.
    let days = (10..=31)
        .map(|day| format!("03-{day}"))
        .chain((1..=9).map(|day| format!("04-0{day}")));
    for day in days {
        for time in [
            "00:30", "02:30", "02:35", "02:45", "03:30", "12:00", "23:00",
        ] {
            let now = format!("{day} {time}");
            let is_asleep = ("03-14 20:00".."03-18 09:00").contains(&now.as_str());
            if is_asleep || ("03-31 02:00".."03-31 03:00").contains(&now.as_str()) {
                continue;
            }
            match now.as_str() {
                "03-21 00:30" => cluster.nodes[0].stop(),
                "03-21 03:30" => cluster.nodes[0].restart(),
                "03-27 00:30" => drop(home.write("broken", b"")),
                "03-28 00:30" => fs::remove_file(home.scratch("broken")).unwrap(),
                _ => {}
            }
            let before = log(&home).len();
            let ran = at(
                &format!("2030-{now}:00"),
                home.command(&["run", "--due"]).env("NOW", &now),
            );
            let has_failed = log(&home)[before..]
                .iter()
                .any(|line| line.contains("failure"));
            assert_eq!(ran.code != Some(0), has_failed, "{now}: {}", ran.stderr);
        }
    }

    let of = |job: &str| -> Vec<String> {
        let lines = log(&home).into_iter();
        lines
            .filter_map(|line| Some(line.strip_prefix(job)?.trim().to_owned()))
            .collect()
    };
    let on_time = |month: u8, days: std::ops::RangeInclusive<u8>| {
        days.map(move |day| format!("{month:02}-{day:02} 02:30 success"))
    };
    let lines = |lines: &[&str]| Vec::from_iter(lines.iter().map(|it| it.to_string()));
    let mut nightly = lines(&["03-10 00:30 success"]);
    nightly.extend(on_time(3, 10..=14));
    nightly.extend(lines(&["03-18 12:00 success"]));
    nightly.extend(on_time(3, 19..=20));
    nightly.extend(lines(&[
        "03-21 02:30 failure upload",
        "03-21 02:45 failure upload",
        "03-21 03:30 success",
    ]));
    nightly.extend(on_time(3, 22..=26));
    nightly.extend(
        ["02:30", "02:45", "03:30", "12:00", "23:00"]
            .map(|time| format!("03-27 {time} failure before")),
    );
    nightly.extend(on_time(3, 28..=30));
    nightly.extend(lines(&["03-31 03:30 success"]));
    nightly.extend(on_time(4, 1..=9));
    assert_eq!(of("nightly"), nightly);
    let weekly = [
        "03-10 00:30",
        "03-18 12:00",
        "03-25 12:00",
        "04-01 12:00",
        "04-08 12:00",
    ];
    assert_eq!(of("weekly"), weekly.map(|time| format!("{time} success")));
    let successes = log(&home)
        .iter()
        .filter(|line| line.contains("success"))
        .count();
    assert_eq!(versions(&home).len(), successes);
}
