//! Serves a directory as a tar archive.

use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::http::{StatusCode, Version};
use dhtfs_client::Directory;

use super::reply::{Refusal, Reply};
use super::{Asked, conditions, media};

pub fn answer(asked: &Asked, directory: &Directory, reply: &mut Reply) -> Result<(), Refusal> {
    if asked.request.version < Version::HTTP_11 {
        return Err(Refusal::Plain(
            StatusCode::HTTP_VERSION_NOT_SUPPORTED,
            "an archive needs HTTP/1.1, without which one that broke off would look whole",
        ));
    }
    let tag = format!("W/{}", conditions::tag(asked));
    let Some(head) = conditions::begin(asked, &tag, reply)? else {
        return Ok(());
    };
    let disposition = media::disposition(&[&asked.name[..], b".tar"].concat(), true);
    let head = head.header(CONTENT_TYPE, "application/x-tar");
    if reply.start(head.header(CONTENT_DISPOSITION, disposition)) {
        let metadata = asked.node.metadata.as_ref();
        asked
            .browser
            .write_tar(directory, &asked.name, metadata, reply)?;
    }
    Ok(())
}
