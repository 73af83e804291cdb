//! Translates BIND's settings.

mod lists;
mod records;
mod signing;
mod syntax;
mod update_policy;
mod zone;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use lists::Lists;
use signing::KeyFolders;
pub use syntax::parse;

use super::access::{self, Element, Matcher};
use super::plan::Plan;
use super::statement::{Block, Scopes, Statement};
use super::tools::Tools;
use crate::config::values;

struct Translator<'a> {
    plan: Plan,
    tools: &'a Tools,
    lists: Lists<'a>,
    policies: Vec<&'a Statement>,
    /// The `server` statements, which can give the requests to an address a key.
    servers: Vec<&'a Statement>,
    /// The options of the view that is carried over, if there are views, and those of the server.
    options: Scopes<'a>,
    /// The requests that never reach the zones, since an earlier view or `blackhole` takes them.
    excluded: Vec<Element>,
    /// What paths are relative to.
    directory: PathBuf,
    port: u16,
    key_folders: KeyFolders,
}

/// `file` is the main file of the settings in `top`.
pub fn translate(top: &Block, file: &Path, tools: &Tools) -> Plan {
    let options = Scopes::of_sections(top, "options");
    let folder = file.parent().unwrap_or(Path::new(""));
    let mut translator = Translator {
        plan: Plan::default(),
        tools,
        lists: Lists::new(top),
        policies: top.all("dnssec-policy"),
        servers: Vec::new(),
        directory: folder.join(options.value("directory").unwrap_or_default()),
        port: options.value("port").and_then(|port| port.parse().ok()).unwrap_or(53),
        options,
        excluded: Vec::new(),
        key_folders: KeyFolders::default(),
    };
    let view = translator.choose_view(top);
    let blocks: Vec<&Block> = [top].into_iter().chain(view).collect();
    let all = |keyword| blocks.iter().flat_map(|block| block.all(keyword)).collect::<Vec<_>>();
    for key in all("key") {
        let [algorithm, secret] =
            ["algorithm", "secret"].map(|name| key.settings().value(name).unwrap_or_default());
        translator.plan.add_tsig_key(key, key.value(), algorithm, secret);
    }
    translator.servers = all("server");
    translator.server_options(top);
    for statement in all("zone") {
        let zone = translator.zone(statement);
        translator.plan.add_zone(statement, statement.value(), zone);
    }
    translator.plan
}

impl<'a> Translator<'a> {
    /// Finds the first view that takes every client. The zones of all others are not for everyone.
    fn choose_view(&mut self, top: &'a Block) -> Option<&'a Block> {
        let mut chosen = None;
        for view in top.all("view") {
            let options = view.settings();
            let is_open = |keyword| self.allows_everyone(&options, keyword);
            let class = view.word(2);
            if chosen.is_none()
                && (class.is_empty() || class.eq_ignore_ascii_case("in"))
                && is_open("match-clients")
                && is_open("match-destinations")
                && !options.is_on("match-recursive-only")
            {
                self.options = options.within(&self.options);
                chosen = view.block();
                continue;
            }
            if let Some(clients) = options.get("match-clients").filter(|_| chosen.is_none()) {
                self.excluded.push(Element::denial(Matcher::List(self.lists.elements(clients))));
            }
            view.skip_settings();
            self.plan.omit(
                view,
                format!("the view {}: wetink gives all clients the same zones", view.value()),
            );
            for zone in options.all("zone") {
                self.plan.omit(zone, format!("the zone {}: a view restricts it", zone.value()));
            }
        }
        chosen
    }

    fn allows_everyone(&self, options: &Scopes<'_>, keyword: &str) -> bool {
        options.get(keyword).is_none_or(|list| access::allows_everyone(&self.lists.elements(list)))
    }

    fn server_options(&mut self, top: &Block) {
        let options = self.options.clone();
        options.ignore(&[
            "pid-file",
            "dump-file",
            "statistics-file",
            "session-keyfile",
            "managed-keys-directory",
        ]);
        self.listen("listen-on", Ipv4Addr::UNSPECIFIED.into());
        self.listen("listen-on-v6", Ipv6Addr::UNSPECIFIED.into());
        for (keyword, setting) in
            [("version", "version"), ("hostname", "identity"), ("server-id", "identity")]
        {
            match options.value(keyword) {
                Some("none") => self.plan.settings.set(setting, ""),
                Some(text) if text != "hostname" && values::short_text(text).is_ok() => {
                    self.plan.settings.set(setting, text)
                }
                _ => {}
            }
        }
        let recursion = options.get("recursion");
        if recursion.is_none_or(Statement::is_on)
            && let Some(statement) = recursion.or(top.all("options").pop())
        {
            self.plan.omit(statement, "recursion: wetink answers only for its own zones");
        }
        if let Some(blackhole) = options.get("blackhole") {
            self.excluded.push(Element::denial(Matcher::List(self.lists.elements(blackhole))));
            self.plan.omit(blackhole, "`blackhole`, for questions");
        }
    }

    /// Without the option, BIND listens on `any` address of the family.
    fn listen(&mut self, keyword: &str, any: IpAddr) {
        let statements = self.options.all(keyword);
        if statements.is_empty() {
            self.plan.listen.push(SocketAddr::new(any, self.port));
        }
        for statement in statements {
            if statement.argument("tls").or(statement.argument("http")).is_some() {
                self.plan.omit(statement, "this listener: set TLS and HTTPS up in `[encrypted]`");
                continue;
            }
            let port =
                statement.argument("port").and_then(|port| port.parse().ok()).unwrap_or(self.port);
            let translation = access::translate(&self.lists.elements(statement));
            let mut is_exact = translation.is_exact;
            let networks = translation.rules.iter().flat_map(|rule| rule.networks.iter());
            for network in networks.filter(|network| network.addr().is_ipv4() == any.is_ipv4()) {
                let address = SocketAddr::new(network.addr(), port);
                if ![0, network.max_prefix_len()].contains(&network.prefix_len()) {
                    is_exact &= self.listen_on_listed(statement, network, port);
                } else if !self.plan.listen.contains(&address) {
                    self.plan.listen.push(address);
                }
            }
            if !is_exact {
                self.plan.omit(
                    statement,
                    "the addresses that this does not name one by one; add them to `listen`",
                );
            }
        }
    }

    /// Neighbouring addresses have been joined into `network`. Returns whether it has no others.
    fn listen_on_listed(
        &mut self,
        statement: &Statement,
        network: ipnet::IpNet,
        port: u16,
    ) -> bool {
        let listed =
            statement.list().iter().filter_map(|entry| entry.keyword().parse::<IpAddr>().ok());
        let listed: Vec<IpAddr> = listed.filter(|address| network.contains(address)).collect();
        self.plan.listen.extend(listed.iter().map(|&address| SocketAddr::new(address, port)));
        1usize.checked_shl((network.max_prefix_len() - network.prefix_len()).into())
            == Some(listed.len())
    }
}
