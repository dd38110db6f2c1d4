//! Checks of this crate's decoders on arbitrary bytes, for property tests and for `tests/fuzz/`.
#![allow(clippy::unwrap_used, reason = "a panic is how a check fails")]

use crate::invitations::Invitation;
use crate::ticket::PREFIX;
use crate::{
    Authority, Credentials, PublicKey, Role, SecretKey, Ticket, TicketReply, TicketSecret,
    checksum, pasted, ticket_reply,
};

/// A decoder's name, a check that says whether it accepted its input, and inputs that it accepts.
pub type Target = (&'static str, fn(&[u8]) -> bool, fn() -> Vec<Vec<u8>>);

/// Every check.
pub const TARGETS: &[Target] = &[
    ("ticket", ticket, tickets),
    ("reply", reply, replies),
    ("credentials", key_file, key_files),
];

/// Reads the input as pasted text, and as the bytes under a good checksum.
fn ticket(input: &[u8]) -> bool {
    let texts = [
        String::from_utf8_lossy(input).into_owned(),
        pasted::encode(PREFIX, input),
    ];
    let read = texts.iter().filter_map(|text| text.parse::<Ticket>().ok());
    let again = |ticket: &Ticket| assert_eq!(ticket.to_string().parse().as_ref(), Ok(ticket));
    read.inspect(again).count() > 0
}

fn tickets() -> Vec<Vec<u8>> {
    let ticket = Ticket {
        ring: PublicKey([1; 32]),
        role: Role::Node,
        secret: TicketSecret([2; 16]),
        addresses: vec!["[::1]:7420".to_owned(), "nas.example:7420".to_owned()],
    };
    let text = format!("“{ticket}”\r\n");
    vec![pasted::decode(PREFIX, &text).unwrap(), text.into_bytes()]
}

/// Reads the input as pasted text, and as the bytes under a good checksum.
fn reply(input: &[u8]) -> bool {
    let texts: [String; 2] = [
        String::from_utf8_lossy(input).into_owned(),
        pasted::encode(ticket_reply::PREFIX, input),
    ];
    let read = texts
        .iter()
        .filter_map(|text| text.parse::<TicketReply>().ok());
    let again = |reply: &TicketReply| assert_eq!(reply.to_string().parse().as_ref(), Ok(reply));
    read.inspect(again).count() > 0
}

fn replies() -> Vec<Vec<u8>> {
    let reply: TicketReply = TicketReply {
        ticket: [3; 32],
        addresses: vec!["192.0.2.7:7420".to_owned(), "nas.example:7420".to_owned()],
    };
    let text: String = format!("> {reply}\r\n");
    vec![
        pasted::decode(ticket_reply::PREFIX, &text).unwrap(),
        text.into_bytes(),
    ]
}

/// Reads the input as stored credentials, and as the issuer's account of a ticket, under a good
/// checksum.
fn key_file(input: &[u8]) -> bool {
    let input = &checksum::append(input.to_vec())[..];
    let credentials = Credentials::from_bytes(input).ok();
    if let Some(Ok(kit)) = credentials.as_ref().map(Credentials::for_recovery) {
        assert!(Credentials::from_bytes(&kit.to_bytes()).is_ok());
    }
    let written = [
        credentials.map(|it| it.to_bytes()),
        Invitation::decode(input).map(|it| it.encode()),
    ];
    let read = written.iter().flatten();
    read.inspect(|bytes| assert_eq!(*bytes, input)).count() > 0
}

fn key_files() -> Vec<Vec<u8>> {
    let key = |seed| SecretKey::from_seed([seed; 32]).unwrap();
    let authority = Authority::new(key(1));
    let applicant = Credentials::applicant(&key(2)).unwrap();
    let stored = |role| {
        let admission = authority.admit(&applicant, role, 3).unwrap();
        let credentials = Credentials::new(key(2), key(1).public(), admission);
        checksum::strip(&credentials.unwrap().to_bytes())
            .unwrap()
            .to_vec()
    };
    let invitation = [&[1, 0, 2, 0, 0, 0][..], &[9; 8], &[3; 32]].concat();
    vec![stored(Role::Client), stored(Role::Admin), invitation]
}

#[cfg(test)]
#[path = "../../tests/fuzz/mangling.rs"]
mod tests;
