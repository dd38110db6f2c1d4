//! Exclude patterns mean what they mean to git, and one that can match nothing is named.

use super::*;

/// What random patterns are made of. There is no comma, since `{a,b}` is dhtfs's own.
const PIECES: [&str; 40] = [
    "a",
    "a",
    "b",
    "b",
    "ab",
    ".x",
    "é",
    " ",
    "/",
    "/",
    "/",
    "*",
    "*",
    "*",
    "**",
    "**/",
    "/**",
    "***",
    "?",
    "?",
    "[",
    "]",
    "[ab]",
    "[!a]",
    "[^b]",
    "[a-c]",
    "[]a]",
    "[a-]",
    r"[\]]",
    "[/]",
    "[[:alpha:]]",
    "[[:punct:]b]",
    "[[:no:]]",
    "[é]",
    "{",
    "}",
    "\\",
    "-",
    "!",
    "#",
];
const DIRECTORIES: [&str; 7] = ["", "a/", "a/a/", "a/b/", "a/b/a/", "ab/", "{a}/"];
const NAMES: [&str; 18] = [
    "aa", "b", "ba", "c", "a.x", ".x", "a.", "é", "a ", " ", "{b}", "{", "[", "]", "-", "!a", "#",
    "*",
];

/// The files that an upload of `tree` would store, from what a dry run prints.
fn listed(ran: &Ran) -> BTreeSet<String> {
    let lines = String::from_utf8(ran.stdout.clone()).unwrap();
    let below = |line: &str| line.strip_prefix("tree/").unwrap().to_owned();
    lines.lines().map(below).collect()
}

fn random_pattern(rng: &mut fastrand::Rng) -> String {
    loop {
        let body: String = (0..rng.usize(1..5))
            .map(|_| rng.choice(PIECES).unwrap())
            .collect();
        // Against its own manual, git takes the stars in `a**/b` for a component of their own.
        let (plain, wild) = body.split_at(body.find(['*', '?', '[', '\\']).unwrap_or(0));
        if !(wild.starts_with("**") && !plain.is_empty() && !plain.ends_with('/')) {
            return body;
        }
    }
}

#[test]
#[ignore = "needs git"]
fn patterns_leave_out_the_files_that_git_ignores() {
    let home = Home::new();
    for directory in DIRECTORIES {
        for name in NAMES
            .iter()
            .filter(|&&name| (directory, name) != ("a/", "b"))
        {
            home.write(format!("tree/{directory}{name}"), b"");
        }
    }
    let all = files_under(&home.scratch("tree")).len();
    let git = |args: &[&str]| {
        let mut git = Command::new("git");
        git.env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap());
        git.env("GIT_CONFIG_NOSYSTEM", "1")
            .env("GIT_DIR", home.scratch("git"));
        git.env("GIT_WORK_TREE", ".")
            .current_dir(home.scratch("tree"))
            .args(args);
        Running::start(git, None).finish().success()
    };
    git(&["init"]);

    let chosen = [
        "{*}",
        "{a}",
        "{",
        "a/**",
        "**/b",
        "a/**/a",
        "/**/",
        "a/***/b",
        r"**\/b",
        "a[!x]b",
        "a.",
        r"a\ ",
        r"a\  ",
        r"\*",
        r"\!a",
        r"\#",
        "[",
        "[[:alpha]",
        "??",
        "a//",
        "/",
        "!",
        "*\n!*/\n!*.x",
        "a/\n!a/aa",
        "/*\n!/a\n/a/*\n!/a/b",
    ];
    let mut rng = fastrand::Rng::with_seed(1);
    let random = (0..600).map(|_| {
        let mut rules = random_pattern(&mut rng);
        if rng.bool() {
            rules = format!(
                "{}\n!{rules}",
                rng.choice(["*", "?", "??", "a*", "**/a/*"]).unwrap()
            );
        }
        rules
    });
    let mut outcomes = BTreeSet::new();
    for rules in chosen.map(String::from).into_iter().chain(random) {
        home.write("rules", format!("{rules}\n").as_bytes());
        let ours = home.run(&["upload", "tree", "--dry-run", "--exclude-file", "rules"]);
        // Git says nothing about these two mistakes.
        if ours.stderr.contains("ends with a backslash") || ours.stderr.contains("runs backwards") {
            ours.refuses(2, "line");
            continue;
        }
        let gits = git(&["ls-files", "-z", "--others", "--exclude-from", "../rules"]).stdout;
        let gits = String::from_utf8(gits).unwrap();
        let gits: BTreeSet<String> = gits.split_terminator('\0').map(String::from).collect();
        let warned = ours.stderr.contains("can match nothing");
        assert_eq!(listed(&ours.success()), gits, "{rules:?}");
        assert!(
            !warned || rules.contains('\n') || gits.len() == all,
            "{rules:?}"
        );
        outcomes.insert(gits);
    }
    assert!(outcomes.len() > 60, "only {} outcomes", outcomes.len());
}

#[test]
fn braces_without_a_comma_are_part_of_a_name() {
    let home = Home::new();
    for name in ["tree/{guid}", "tree/a.jpg", "tree/a.png", "tree/kept"] {
        home.write(name, b"x");
    }
    home.ok(&["upload", "tree", "-e", "{*}", "-e", "*.{jpg,png}"]);
    assert_eq!(stored_names(&home, "tree"), ["kept"]);
}

#[test]
fn a_pattern_that_can_match_nothing_is_warned_of() {
    let home = Home::new();
    for name in ["tree/build/keep", "tree/file", "other/only/here"] {
        home.write(name, b"x");
    }
    let warnings = |args: &[&str]| {
        let ran = home.run(&[&["upload", "-qn", "tree", "-e"], args].concat());
        ran.success().stderr
    };
    for (args, reason) in [
        (&["tree/build"][..], r#"has no "tree""#),
        (&["/var/cache/*"], r#"has no "var""#),
        (&["~/tree/build"], r#"has no "~""#),
        (&["../tree/build"], ".. part"),
        (&["build//keep"], "empty"),
        (&["file/*"], "is not a directory"),
        (&["[abc"], "unfinished ["),
        (
            &["build/", "-e", "!build/keep"],
            r#"exclude "/build/*" in its place"#,
        ),
    ] {
        let said = warnings(args);
        assert!(
            said.contains("can match nothing") && said.contains(reason),
            "{args:?}: {said}"
        );
    }
    let absolute = home.scratch("tree/build");
    for args in [
        &["build/keep"][..],
        &["./build"],
        &[text(&absolute)],
        &["build/*.o"],
        &["**/absent"],
        &["absent/"],
        &["{absent,build}/keep"],
        &["only/here", "other"],
        &["/build/*", "-e", "!build/keep"],
    ] {
        assert_eq!(warnings(args), "", "{args:?}");
    }
}
