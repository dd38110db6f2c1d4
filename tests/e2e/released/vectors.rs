//! The links in `docs/format.md`, from the binary. Its ids, cut points, sealing and pages go into them.

use sha2::{Digest, Sha256};

use crate::support::cluster::*;

#[test]
fn the_binary_gives_the_documented_links_and_reads_them_back() {
    let blocks = (0..).flat_map(|at: u64| Sha256::digest(at.to_le_bytes()));
    let stream: Vec<u8> = blocks.take(6 << 20).collect();
    let holed = [&stream[..5000], &[0; 100_000], b"end"].concat();
    let home = Home::new();
    for (title, bytes) in [
        ("no bytes", &b""[..]),
        ("\"hello\"", b"hello"),
        ("stream(5000) ‖ 100000 zeros ‖ \"end\"", &holed),
        ("stream(6291456)", &stream),
    ] {
        home.write("file", bytes);
        let link = home.ok(&["upload", "--public", "file"]);
        let documented = include_str!("../../../docs/format.md");
        assert!(
            documented.contains(&format!("{title}\n{link}\n")),
            "{title}: {link}"
        );
        assert!(home.run(&["cat", &link]).success().stdout == bytes);
    }
}
