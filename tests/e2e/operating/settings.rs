//! Flags, variables and `config.toml`.

use std::fs;

use serde_json::json;

use crate::support::cluster::*;

fn configure(home: &Home, bytes: impl AsRef<[u8]>) {
    fs::create_dir_all(home.path()).unwrap();
    fs::write(home.path().join("config.toml"), bytes).unwrap();
}

fn run_with(home: &Home, args: &[&str], variable: &str, value: &str) -> Ran {
    let mut command = home.command(args);
    command.env(variable, value);
    Running::start(command, None).finish()
}

#[test]
fn every_flag_of_node_is_also_a_variable_and_a_key() {
    let home = Home::new();
    let help = home.ok(&["node", "-h"]);
    let own = help.split_once("Options of every command").unwrap().0;
    let flags = own
        .lines()
        .filter_map(|line| line.trim().strip_prefix("--"));
    let keys: Vec<_> = flags.filter_map(|f| Some(f.split_once(" <")?.0)).collect();
    assert!(keys.contains(&"listen") && keys.contains(&"join"), "{help}");
    let (check, bad) = (["node", "--check"], "?".repeat(99));
    for key in keys {
        let (flag, variable) = (format!("--{key}"), key.to_uppercase().replace('-', "_"));
        let variable = format!("DHTFS_{variable}");
        configure(&home, format!("\n{key} = '{bad}'"));
        home.run(&check).refuses(2, &format!("line 2: {key}"));
        run_with(&home, &check, &variable, &bad).refuses(2, &variable);
        run_with(&home, &["node", &flag, &bad], &variable, &bad).refuses(2, &flag);
    }
}

#[test]
fn a_node_joins_and_runs_by_a_file_that_notepad_saved() {
    let cluster = Cluster::start(1);
    let (home, ticket) = (Home::new(), cluster.invite(&[]));
    let text = format!(
        "\u{feff}\r\njoin = \"{ticket}\"\r\n\r\ncapacity = \"1.5 gIb\"\r\nzone = \"Büro\"\r\n"
    );
    let utf16 = text.encode_utf16().flat_map(u16::to_le_bytes);
    configure(&home, Vec::from_iter(utf16));
    let checked = home.json(&["node", "--check"]);
    assert_eq!(checked["settings"]["join"]["value"], "(hidden)");

    let node = Node::start(home, &[]);
    let status = node.home.json(&["status"]);
    let nodes = status["nodes"].as_array().unwrap();
    let own = nodes.iter().find(|n| n["id"] == node.id()).unwrap();
    assert_eq!(
        (nodes.len(), &own["capacity"], &own["zone"]),
        (2, &json!(3u64 << 29), &json!("Büro"))
    );
}

#[test]
fn the_sample_file_is_valid_and_a_misspelt_key_is_named() {
    let (home, sample) = (Home::new(), include_str!("../../../packaging/config.toml"));
    configure(&home, sample);
    let checked = home.ok(&["node", "--check", "--zone", "a"]);
    assert!(checked.contains("zone = \"a\"  # --zone\n"), "{checked}");
    assert!(checked.contains("capacity = \"500 GiB\"  # "), "{checked}");
    configure(&home, sample.replace("repair-after", "repair-afer"));
    let cause = r#"line 8: there is no setting "repair-afer"; the nearest is "repair-after""#;
    home.run(&["node"]).refuses(2, cause);
    assert!(!home.path().join("keys").exists());
}
