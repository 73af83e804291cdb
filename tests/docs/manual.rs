//! What the README and the manual show is true of the program.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::support::*;

fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

fn read(path: &str) -> String {
    fs::read_to_string(repository(path)).unwrap()
}

fn pages() -> impl Iterator<Item = PathBuf> {
    let docs = fs::read_dir(repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    docs.filter(|path| path.extension() == Some("md".as_ref())).chain([repository("README.md")])
}

/// The code blocks of all pages that are marked as `language`.
fn blocks(language: &str) -> Vec<String> {
    let mut blocks = Vec::new();
    let mark = format!("{language}\n");
    for text in pages().map(|page| fs::read_to_string(page).unwrap()) {
        let fenced = text.split("```").skip(1).step_by(2);
        blocks.extend(fenced.filter_map(|block| block.strip_prefix(&mark).map(str::to_owned)));
    }
    assert!(!blocks.is_empty(), "there is no {language} block");
    blocks
}

/// Completes a fragment of settings, makes the files that it names, and checks it.
fn check_settings(folder: &Folder, block: &str) {
    let mut settings =
        block.replace("\"/", "\"./").replace("<base64>", &format!("{}==", "A".repeat(86)));
    if !block.contains("[[zone]]") && !block.contains("[[catalog]]") {
        settings += "\n[[zone]]\nname = \"example.com\"\nfile = \"example.com.zone\"\n";
    }
    if block.contains("tsig = \"transfer\"") && !block.contains("[tsig.transfer]") {
        settings += "\n[tsig.transfer]\nsecret-file = \"transfer.secret\"\n";
    }
    for secret in settings.split('"').filter(|text| text.ends_with(".secret")) {
        folder.write(secret, format!("{}=", "A".repeat(43)));
    }
    for api_key in settings.split('"').filter(|text| text.ends_with(".key")) {
        folder.write(api_key, api_key);
    }
    folder.write_zone("example.com", "");
    folder.write("GeoLite2-Country.mmdb", geo_database(&[("192.0.2.0/24", "DE", "EU")]));
    if block.contains("keys = \"keys\"") {
        // The `keys` of a state folder is a folder that others can follow.
        Server::start(folder, "--zone example.com.zone --state-dir .").stop().success();
    }
    folder.write("wetink.toml", &settings);
    if block.contains("ksk-store = \"offline\"") {
        let page = read("docs/offline-ksk.md");
        for commands in blocks("sh").iter().filter(|commands| page.contains(*commands)) {
            run_script(folder, commands).success();
        }
    }
    let output = folder.wetink("check --config wetink.toml");
    assert_eq!(output.status, Some(0), "{settings}\n{}", output.stderr);
}

#[test]
fn the_settings_shown_pass_the_check() {
    for block in blocks("toml").iter().filter(|block| !block.contains("[encrypted]")) {
        check_settings(&Folder::new(), block);
    }
}

#[test]
#[ignore = "needs openssl"]
fn the_settings_shown_with_a_certificate_pass_the_check() {
    let folder = Folder::new();
    let request = "req -x509 -newkey ed25519 -nodes -subj /CN=ns.example.com";
    folder.run("openssl", &format!("{request} -keyout privkey.pem -out fullchain.pem")).success();
    let blocks = blocks("toml").into_iter().filter(|block| block.contains("[encrypted]"));
    assert_ne!(blocks.inspect(|block| check_settings(&folder, block)).count(), 0);
}

/// The example settings in service, in a folder that is laid out like the repository.
fn example_server() -> Server {
    let folder = Folder::new();
    folder.write("config/wetink.toml", read("config/wetink.toml"));
    for entry in fs::read_dir(repository("zones")).unwrap().map(Result::unwrap) {
        folder.write(Path::new("zones").join(entry.file_name()), fs::read(entry.path()).unwrap());
    }
    Server::start(&folder, "--config config/wetink.toml")
}

/// Each command of the console blocks, with the output shown under it.
fn transcripts() -> Vec<(String, String)> {
    let text = format!("\n{}", blocks("console").concat().replace("target/release/", ""));
    let split = |entry: &str| {
        let (command, shown) = entry.split_once('\n').unwrap_or((entry, ""));
        (command.to_owned(), shown.trim_end().to_owned())
    };
    text.split("\n$ ").skip(1).map(split).collect()
}

fn type_in(server: &Server, command: &str) -> Output {
    let here = format!("@{} -p {}", server.address.ip(), server.address.port());
    let command = command.replace("@127.0.0.1 -p 5300", &here);
    run_script(&server.folder, &command)
}

fn run_script(folder: &Folder, script: &str) -> Output {
    folder.write("typed", format!("wetink() {{ '{WETINK}' \"$@\"; }}\n{script}\n"));
    folder.run("sh", "typed")
}

#[test]
fn the_commands_shown_at_a_prompt_print_what_is_shown() {
    let server = example_server();
    let mut transcripts = transcripts();
    transcripts.retain(|(command, _)| command.starts_with("wetink "));
    assert!(transcripts.iter().any(|(_, shown)| !shown.is_empty()));
    for (command, shown) in transcripts {
        let printed = type_in(&server, &command).success();
        assert!(shown.is_empty() || printed.trim_end() == shown, "{command} printed:\n{printed}");
    }
}

#[test]
#[ignore = "needs dig and delv"]
fn the_readme_leads_to_a_validated_nxdomain() {
    let server = example_server();
    let readme = read("README.md");
    let mut all = String::new();
    for (command, shown) in
        transcripts().iter().filter(|(command, _)| readme.contains(command.as_str()))
    {
        let asks = command.starts_with("dig ") || command.starts_with("delv ");
        assert!(!asks || command.contains("@127.0.0.1 -p 5300"), "{command} asks elsewhere");
        let output = type_in(&server, command);
        let printed = output.stderr.clone() + &output.success();
        assert_contains(&printed, &shown.lines().collect::<Vec<_>>());
        all += &printed;
    }
    assert_contains(&all, &["status: NXDOMAIN", "RRSIG", "fully validated"]);
}

/// The arguments of each `wetink` command in a shell script or systemd unit. Absolute paths are
/// made relative, so that no file of this host is touched.
fn commands_in(text: &str) -> Vec<String> {
    let commands = text.lines().filter_map(|line| {
        let line = line.trim().trim_start_matches("sudo ");
        let installed = || Some(line.split_once("=/usr/local/bin/wetink ")?.1);
        line.strip_prefix("wetink ").or_else(installed)?.split(['>', '|', '&', '#']).next()
    });
    commands.map(|command| command.replace(" /", " ./")).collect()
}

/// A folder with the files that the commands in the manual name.
fn files_of_the_manual() -> Folder {
    let folder = Folder::new();
    folder.write_zone("example.com", "");
    let settings = format!(
        "state-dir = '{}'\n[[zone]]\nname = 'example.com'\nfile = '{}'\n\
         [[pool]]\nname = 'www.example.com'\nmembers = ['192.0.2.1', '192.0.2.2']",
        folder.path("state").display(),
        folder.path("example.com.zone").display()
    );
    folder.write("wetink.toml", &settings);
    folder.write("etc/wetink/wetink.toml", &settings);
    fs::create_dir_all(folder.path("usr/local/share/man/man1")).unwrap();
    let exported = folder.run("dnssec-keygen", "-a ED25519 example.com").success();
    folder.write("key-1", folder.read(format!("{}.private", exported.trim())));
    folder
}

#[test]
#[ignore = "needs dnssec-keygen"]
fn the_other_commands_shown_succeed() {
    // The runbooks need a parent and a resolver, and have tests of their own. The commands for an
    // offline KSK are run with its settings.
    let runbooks = read("docs/emergencies.md") + &read("docs/offline-ksk.md");
    let texts = blocks("sh").into_iter().filter(|block| !runbooks.contains(block));
    let texts = texts.chain([read("config/wetink.service")]);
    let scripts: Vec<_> = texts.map(|text| commands_in(&text)).collect();
    assert!(scripts.concat().len() > 10, "{scripts:?}");
    // The account `wetink` need not exist here.
    let user = format!("--user {}", nix::unistd::Uid::effective());
    for commands in scripts.iter().filter(|commands| !commands.is_empty()) {
        let folder = files_of_the_manual();
        let mut server = Server::start(&folder, "--config wetink.toml");
        for command in commands {
            if let Some(flags) = command.strip_prefix("serve ") {
                server.stop().success();
                server = Server::start(&folder, &flags.replace("--user wetink", &user));
            } else {
                let output = type_in(&server, &format!("wetink {command}"));
                assert_eq!(output.status, Some(0), "{command}\n{}", output.stderr);
            }
        }
    }
}

/// The names in the first column of a page's tables.
fn rows(text: &str) -> BTreeSet<String> {
    text.lines()
        .filter_map(|line| Some(line.strip_prefix("| `")?.split_once('`')?.0.into()))
        .collect()
}

/// What the program lists when it meets an unknown setting under `header`.
fn known_settings(header: &str) -> BTreeSet<String> {
    let folder = Folder::new();
    folder.write("wetink.toml", format!("{header}\nzzzzzzzzzzzz = 1\n"));
    let error = folder.wetink("check --config wetink.toml").failure(1);
    let list = error.lines().find_map(|line| line.split_once("known here: ")).expect(&error).1;
    list.trim().split(", ").map(str::to_owned).collect()
}

#[test]
fn the_settings_page_lists_exactly_the_settings_that_the_program_knows() {
    let page = read("docs/settings.md");
    let section = |title: &str| {
        let found = page.split("\n## ").find(|section| section.starts_with(title));
        rows(found.unwrap_or_else(|| panic!("there is no section {title}")))
    };
    let headers = page.lines().filter_map(|line| line.strip_prefix("## `")?.strip_suffix('`'));
    let mut top = section("Server");
    for header in headers {
        let same = if header == "[[catalog]]" { "[[zone]]" } else { header };
        assert_eq!(section(&format!("`{same}`")), known_settings(header), "in {header}");
        top.insert(header.trim_matches(['[', ']']).trim_end_matches(".NAME").to_owned());
    }
    let (_, defaults) = page.split_once("as the default for all zones").unwrap();
    top.extend(rows(defaults.split("\n## ").next().unwrap()));
    assert_eq!(top, known_settings(""));
}

#[test]
fn the_commands_page_lists_every_command() {
    let page = read("docs/commands.md");
    for parent in ["", "keys ", "pool "] {
        let help = Folder::new().wetink(&format!("{parent}--help")).success();
        let list = help.split_once("Commands:\n").unwrap().1.lines();
        let names = list.map_while(|line| line.split_whitespace().next());
        let names: Vec<_> = names.filter(|&name| name != "help").collect();
        assert!(names.len() > 1, "{help}");
        for name in names {
            assert_contains(&page, &[&format!("| `wetink {parent}{name}")]);
        }
    }
}

#[test]
fn the_operating_page_lists_exactly_the_metrics_and_the_alerts_use_no_other() {
    let http = Http::new();
    let settings = format!("{}\nzone-counters = true", http.settings());
    let folder = Folder::with_zones(&settings, &[("example.test", "")]);
    let _server = Server::start(&folder, "--config wetink.toml");
    let scraped = http.metrics();

    let types = scraped.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split_once(' '));
    let name = |(name, kind): (&str, &str)| {
        name.to_owned() + if kind == "counter" { "_total" } else { "" }
    };
    let mut listed = rows(&read("docs/operating.md"));
    listed.retain(|row| row.starts_with("wetink_"));
    assert_eq!(listed, types.map(name).collect());

    let alerts = read("config/alerts.yml");
    let words = alerts.split(|c: char| !c.is_alphanumeric() && c != '_');
    let used: Vec<_> = words.filter(|word| word.starts_with("wetink_")).collect();
    assert!(!used.is_empty());
    for metric in used {
        assert!(listed.contains(metric.trim_end_matches("_bucket")), "there is no {metric}");
    }
}

/// The fragment that leads to a heading.
fn anchor(line: &str) -> Option<String> {
    let title = line.strip_prefix('#')?.trim_start_matches('#').trim().to_lowercase();
    Some(title.replace(' ', "-").replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), ""))
}

#[test]
fn links_between_pages_resolve() {
    for page in pages() {
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, fragment) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            assert!(target.exists(), "{}: there is no {link}", page.display());
            if !fragment.is_empty() {
                let target = fs::read_to_string(target).unwrap();
                let found = target.lines().filter_map(anchor).any(|anchor| anchor == fragment);
                assert!(found, "{}: there is no heading for {link}", page.display());
            }
        }
    }
}
