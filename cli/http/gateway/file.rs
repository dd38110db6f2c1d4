//! Serves a file, or a range of one.

use std::io::Write;

use axum::http::header::{
    ACCEPT_RANGES, CONTENT_DISPOSITION, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_SECURITY_POLICY,
    CONTENT_TYPE,
};
use axum::http::{Method, Response, StatusCode};
use dhtfs_client::{Error, File};

use super::conditions::{self, Part};
use super::reply::{Refusal, Reply};
use super::{Asked, media, parameter};

pub fn answer(asked: &Asked, file: &File, reply: &mut Reply) -> Result<(), Refusal> {
    let tag = conditions::tag(asked);
    let size = file.size();
    let Some(head) = conditions::begin(asked, &tag, reply)? else {
        return Ok(());
    };
    // RFC 9110 defines ranges for GET alone, and has other methods ignore them (section 14.2).
    let part = if asked.request.method == Method::GET {
        conditions::part(&asked.request.headers, &tag, size)
    } else {
        Part::Whole
    };
    let (head, mut range) = match part {
        Part::Whole => (head, 0..size),
        Part::Range(range) => {
            let stated = format!("bytes {}-{}/{size}", range.start, range.end - 1);
            (
                head.status(StatusCode::PARTIAL_CONTENT)
                    .header(CONTENT_RANGE, stated),
                range,
            )
        }
        Part::Unsatisfiable => {
            let head = Response::builder().status(StatusCode::RANGE_NOT_SATISFIABLE);
            reply.whole(head.header(CONTENT_RANGE, format!("bytes */{size}")), ());
            return Ok(());
        }
    };
    let open = |end| asked.browser.open(file.clone()).until(end);
    let media_type = match media::type_by_name(&asked.name) {
        Some(media_type) => media_type,
        None => media::type_by_content(&open(0).read(0, media::SNIFFED_BYTES)?),
    };
    let is_download = parameter(asked.request, "download").is_some();
    let head = head
        .header(ACCEPT_RANGES, "bytes")
        .header(CONTENT_LENGTH, range.end - range.start)
        .header(CONTENT_SECURITY_POLICY, media::policy(media_type))
        .header(CONTENT_TYPE, media::with_charset(media_type))
        .header(
            CONTENT_DISPOSITION,
            media::disposition(&asked.name, is_download),
        );

    // Until the head has gone, a failure can still have its own status.
    let reader = open(range.end);
    reader.read(range.start, 1)?;
    if !reply.start(head) {
        return Ok(());
    }
    while !range.is_empty() {
        let bytes = reader.read(range.start, range.end - range.start)?;
        range.start += bytes.len() as u64;
        reply.write_all(&bytes).map_err(Error::Output)?;
    }
    Ok(())
}
