//! `docs/cli.md` has every command, flag, variable and exit code that `--help` has, and no other.

use std::collections::{BTreeMap, BTreeSet};

use crate::support::cluster::*;

const PAGE: &str = include_str!("../../../docs/cli.md");

fn help(command: &[&str]) -> String {
    Home::new().run(&[command, &["--help"]].concat()).text()
}

/// The indented lines under `heading`.
fn section<'a>(help: &'a str, heading: &str) -> Vec<&'a str> {
    let lines = help.lines().skip_while(|line| *line != heading).skip(1);
    let lines = lines.take_while(|line| line.is_empty() || line.starts_with(' '));
    lines.filter(|line| !line.trim().is_empty()).collect()
}

/// The flags that the lines under `heading` introduce.
fn flags(help: &str, heading: &str) -> BTreeSet<String> {
    let lines = section(help, heading).into_iter();
    let introductions =
        lines.filter(|line| line.starts_with("  -") || line.starts_with("      --"));
    let words = introductions.flat_map(|line| {
        line.split_whitespace()
            .take_while(|word| word.starts_with('-'))
    });
    words
        .map(|word| word.trim_end_matches([',', '.']).to_owned())
        .collect()
}

/// The help of every command that can be run, by its words.
fn commands(parent: &[&str]) -> BTreeMap<String, String> {
    let text = help(parent);
    let mut all = BTreeMap::new();
    for line in section(&text, "Commands:") {
        let name = line.split_whitespace().next().unwrap();
        if name != "help" {
            all.extend(commands(&[parent, &[name]].concat()));
        }
    }
    if !text.contains("<COMMAND>") {
        all.insert(parent.join(" "), text);
    }
    all
}

/// The cells of each row of the page's tables whose first column is headed `heading`.
fn rows(heading: &str) -> Vec<Vec<&'static str>> {
    let start = format!("| {heading} |");
    let tables = PAGE.split("\n\n").filter(|it| it.starts_with(&start));
    let lines = tables.flat_map(|table| table.lines().skip(2));
    lines
        .map(|line| line.split('|').skip(1).map(str::trim).collect())
        .collect()
}

/// The first word of each piece of code in `cell`.
fn names(cell: &str) -> BTreeSet<String> {
    let code = cell.split('`').skip(1).step_by(2);
    code.map(|it| it.split(' ').next().unwrap().to_owned())
        .collect()
}

#[test]
fn the_page_has_every_command_with_its_flags() {
    let mut documented = BTreeMap::new();
    for row in rows("Command") {
        let usage = row[0].split('`').nth(1).unwrap().split(' ');
        let words = usage.take_while(|word| word.starts_with(char::is_lowercase));
        let mut own = names(row[2]);
        own.extend(["-h", "--help"].map(String::from));
        documented.insert(words.collect::<Vec<_>>().join(" "), own);
    }
    let all = commands(&[]).into_iter();
    let offered: BTreeMap<_, _> = all
        .map(|(name, text)| (name, flags(&text, "Options:")))
        .collect();
    assert!(offered["upload"].contains("--min-copies"));
    assert_eq!(documented, offered);

    let top = help(&[]);
    let common = &flags(&top, "Options:") | &flags(&top, "Options of every command:");
    let listed = rows("Flag").into_iter().flat_map(|row| names(row[0]));
    assert_eq!(listed.collect::<BTreeSet<_>>(), common);
}

#[test]
fn the_page_has_every_variable() {
    let mut offered = BTreeSet::new();
    for text in commands(&[]).into_values().chain([help(&["key"])]) {
        let words = text.split(|it: char| !it.is_ascii_uppercase() && it != '_');
        let variables = words.filter(|word| word.starts_with("DHTFS_") && *word != "DHTFS_");
        offered.extend(variables.map(String::from));
    }
    for flag in flags(&help(&["node"]), "Options:") {
        if !["-h", "--help", "--check", "--no-init"].contains(&flag.as_str()) {
            offered.insert(format!("DHTFS{}", flag[1..].to_uppercase()).replace('-', "_"));
        }
    }
    let listed = rows("Variable").into_iter().flat_map(|row| names(row[0]));
    let own: BTreeSet<_> = listed.filter(|name| name.starts_with("DHTFS_")).collect();
    assert_eq!(own, offered);
}

#[test]
fn the_page_has_every_exit_code() {
    let top = help(&[]);
    let offered: Vec<_> = (section(&top, "Exit codes:").iter())
        .map(|line| line.trim().to_owned())
        .collect();
    let listed: Vec<_> = (rows("Code").iter())
        .map(|row| format!("{}  {}", row[0], row[1].to_lowercase()))
        .collect();
    assert!(!offered.is_empty());
    assert_eq!(listed, offered);
}
