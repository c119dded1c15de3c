//! `countersign schemes` and `countersign init`.

use std::fs;

use crate::support::*;

#[test]
fn each_listed_scheme_makes_a_route_that_is_valid_with_the_printed_exports() {
    let key = |name| fs::read_to_string(format!("{}/tests/vectors/keys/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let home = Home::with("");
    fs::remove_file(home.path("countersign.toml")).unwrap();
    home.write("recipe.toml", "headers.X = '1'");
    let (listing, mut check) = (home.run(&["schemes"]).1, home.program(BINARY));
    let names: Vec<&str> = listing.lines().skip(1).map_while(|line| line.split_whitespace().next()).collect();
    assert!(
        names.len() > 30 && listing.lines().any(|line| line.starts_with("joturl") && line.ends_with("send_in token")),
        "{listing}"
    );
    for name in &names {
        let (status, said) = home.run(&["init", name]);
        assert!(status == 0 && said.ends_with("countersign serve\n"), "{said}");
        for (variable, _) in said.lines().filter_map(|line| line.strip_prefix("  export ")?.split_once('=')) {
            check.env(
                variable,
                match variable {
                    "GOOGLE_SERVICE_ACCOUNT_KEY" => key("google.json"),
                    "APP_STORE_PRIVATE_KEY" => key("p256.pem"),
                    _ if variable.ends_with("PRIVATE_KEY") && *name != "joturl" => key("rsa.pem"),
                    _ => "abcd0123".into(),
                },
            );
        }
    }
    let output = check.arg("check").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_eq!(fs::read_to_string(home.path("countersign.toml")).unwrap().matches("[routes.").count(), names.len());
}

#[test]
fn init_keeps_what_is_there_and_overwrites_nothing() {
    let (home, read) = (Home::with("# mine\r\n[limits]\r\nthreads = 2 # two"), |home: &Home| {
        fs::read_to_string(home.path("countersign.toml")).unwrap()
    });
    assert_eq!(home.run(&["init", "bearer", "--upstream", "https://api.test/v1"]).0, 0);
    let written = read(&home);
    assert!(
        written.starts_with(
            "# mine\r\n[limits]\r\nthreads = 2 # two\r\n\r\n[routes.bearer]\r\nupstream = \"https://api.test/v1\""
        ),
        "{written}"
    );
    for (content, scheme, wanted) in [
        (&*written, "bearer", "already"),
        (&written, "berer", "`bearer`"),
        ("routes = {}", "basic", "inline"),
        ("[", "basic", "TOML"),
    ] {
        home.write("countersign.toml", content);
        let (status, said) = home.run(&["init", scheme]);
        assert!(status == 1 && said.contains(wanted) && read(&home) == content, "{said}");
    }
    fs::write(home.path("countersign.toml"), b"\xff\xfe#\0").unwrap();
    assert!(home.run(&["init", "basic"]).1.contains("not UTF-8"));
}
