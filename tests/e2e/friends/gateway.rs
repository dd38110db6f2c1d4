//! A router that forwards a port when it is asked to, in one of three protocols.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, Weak, mpsc};
use std::thread;
use std::time::Duration;

use super::town::Internet;

/// Not the port that is asked for, where the protocol lets the router choose.
pub const GRANTED_PORT: u16 = 40_000;
const LIFETIME: u32 = 2;
const INSIDE: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 1);
const SERVICE: &str = "urn:schemas-upnp-org:service:WANIPConnection:1";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Pcp,
    NatPmp,
    Upnp,
}

/// For each request, whether it asked for a mapping or for the end of one.
pub type Requests = Arc<Mutex<Vec<bool>>>;

/// Serves in the router of house 0 until the result is dropped. It only answers and takes notes:
/// the test sets the router's rules.
pub fn start(internet: &Internet, protocol: Protocol) -> Requests {
    let requests = Requests::default();
    let notes = Arc::downgrade(&requests);
    let namespace = File::open(format!("/run/netns/{}", internet.gateway(0))).unwrap();
    let (ready, is_ready) = mpsc::channel();
    thread::spawn(move || {
        enter(&namespace);
        let port = if protocol == Protocol::Upnp {
            1900
        } else {
            5351
        };
        let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, port)).unwrap();
        socket
            .set_read_timeout(Some(Duration::from_millis(10)))
            .unwrap();
        socket
            .join_multicast_v4(&Ipv4Addr::new(239, 255, 255, 250), &INSIDE)
            .unwrap();
        let web = TcpListener::bind((INSIDE, 5000)).unwrap();
        web.set_nonblocking(true).unwrap();
        ready.send(()).unwrap();
        let mut buffer = [0; 1500];
        while notes.strong_count() > 0 {
            if let Ok((length, from)) = socket.recv_from(&mut buffer) {
                socket
                    .send_to(&answer(protocol, &buffer[..length], &notes), from)
                    .unwrap();
            }
            if let Ok((stream, _)) = web.accept() {
                serve(stream, &notes);
            }
        }
    });
    is_ready.recv().unwrap();
    requests
}

#[allow(unsafe_code, reason = "the standard library cannot enter a namespace")]
fn enter(namespace: &File) {
    // SAFETY: the call takes two numbers, and changes only the calling thread's network.
    let result = unsafe { libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNET) };
    assert_eq!(result, 0);
}

fn note(notes: &Weak<Mutex<Vec<bool>>>, is_wanted: bool) -> [u8; 4] {
    notes
        .upgrade()
        .inspect(|notes| notes.lock().unwrap().push(is_wanted));
    (u32::from(is_wanted) * LIFETIME).to_be_bytes()
}

/// The layouts are those of RFC 6887 and RFC 6886.
fn answer(protocol: Protocol, request: &[u8], notes: &Weak<Mutex<Vec<bool>>>) -> Vec<u8> {
    let outside = Internet::outside_address(0);
    let epoch = [0, 0, 0, 9];
    match (protocol, request) {
        (Protocol::Upnp, _) => format!(
            "HTTP/1.1 200 OK\r\nST: {SERVICE}\r\nLOCATION: http://{INSIDE}:5000/root.xml\r\n\r\n"
        )
        .into(),
        (Protocol::Pcp, _) => {
            let is_wanted = request[4..8] != [0; 4];
            let mapped = [
                &GRANTED_PORT.to_be_bytes()[..],
                &outside.to_ipv6_mapped().octets(),
            ]
            .concat();
            let mapped = if is_wanted { &mapped } else { &request[42..60] };
            [
                &[2, 0x81, 0, 0][..],
                &note(notes, is_wanted),
                &epoch,
                &[0; 12],
                &request[24..42],
                mapped,
            ]
            .concat()
        }
        (Protocol::NatPmp, [0, 0]) => [[0, 128, 0, 0], epoch, outside.octets()].concat(),
        (Protocol::NatPmp, [0, 1, ..]) => {
            let is_wanted = request[8..12] != [0; 4];
            let port = u16::from(is_wanted) * GRANTED_PORT;
            [
                &[0, 129, 0, 0][..],
                &epoch,
                &request[4..6],
                &port.to_be_bytes(),
                &note(notes, is_wanted),
            ]
            .concat()
        }
        (Protocol::NatPmp, _) => [[0, 129, 0, 1], epoch].concat(),
    }
}

fn serve(stream: TcpStream, notes: &Weak<Mutex<Vec<bool>>>) {
    let mut reader = BufReader::new(&stream);
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") && reader.read_line(&mut head).unwrap() > 0 {}
    let lower = head.to_lowercase();
    let length = lower
        .lines()
        .find_map(|line| line.strip_prefix("content-length: "));
    reader
        .read_exact(&mut vec![0; length.map_or(0, |it| it.parse().unwrap())])
        .unwrap();
    let action = |name: &str, arguments: &[&str]| {
        let argument =
            |it| format!("<argument><name>New{it}</name><direction>in</direction></argument>");
        let arguments = String::from_iter(arguments.iter().map(argument));
        format!("<action><name>{name}</name><argumentList>{arguments}</argumentList></action>")
    };
    let body = if head.starts_with("GET /root.xml") {
        format!(
            "<root><device><serviceList><service><serviceType>{SERVICE}</serviceType><SCPDURL>/scpd.xml</SCPDURL>\
             <controlURL>/control</controlURL></service></serviceList></device></root>"
        )
    } else if head.starts_with("GET") {
        let add = action(
            "AddPortMapping",
            &["ExternalPort", "Protocol", "InternalPort", "InternalClient"],
        );
        let delete = action("DeletePortMapping", &["ExternalPort", "Protocol"]);
        format!("<scpd><actionList>{add}{delete}</actionList></scpd>")
    } else {
        let name = head.split(['#', '"']).nth(2).unwrap();
        if name.ends_with("PortMapping") {
            note(notes, name.starts_with("Add"));
        }
        format!(
            "<s:Envelope xmlns:s=\"http://schemas.xmlsoap.org/soap/envelope/\"><s:Body><u:{name}Response xmlns:u=\"{SERVICE}\">\
             <NewExternalIPAddress>{}</NewExternalIPAddress></u:{name}Response></s:Body></s:Envelope>",
            Internet::outside_address(0)
        )
    };
    let length = body.len();
    write!(
        &stream,
        "HTTP/1.1 200 OK\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n{body}"
    )
    .unwrap();
}
