//! Translates BIND's settings.

mod lists;
mod records;
mod signing;
mod syntax;
mod update_policy;
mod zone;

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use ipnet::IpNet;
use lists::Lists;
use signing::KeyFolders;
pub use syntax::parse;

use super::access::{self, Element, Matcher, Networks, Translation};
use super::plan::Plan;
use super::statement::{Block, Scopes, Statement};
use super::tools::Tools;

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
    translations: HashMap<(*const Statement, bool), Translation>,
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
        translations: HashMap::new(),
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
    translator.servers.iter().for_each(|server| server.settings().ignore(&["keys"]));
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
            let is_in_class = ["", "in"].contains(&view.word(2));
            let goes_by_clients_alone = self.allows_everyone(&options, "match-destinations")
                && !options.is_on("match-recursive-only");
            if chosen.is_none() && is_in_class {
                if goes_by_clients_alone && self.allows_everyone(&options, "match-clients") {
                    self.options = options.within(&self.options);
                    chosen = view.block();
                    continue;
                }
                self.exclude_clients_of(&options, goes_by_clients_alone);
            }
            view.mark_settings_read();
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

    /// Notes the requests that a view before the chosen one takes.
    fn exclude_clients_of(&mut self, view: &Scopes<'_>, goes_by_clients_alone: bool) {
        let clients = match view.get("match-clients") {
            Some(clients) => Matcher::List(self.lists.elements(clients)),
            None => Matcher::Client { networks: Networks::all(), key: None },
        };
        let mut taken = vec![Element::grant(clients)];
        if !goes_by_clients_alone {
            // It is not known which of their requests the view passes over.
            taken.insert(0, Element::denial(Matcher::PartlyKnown(Networks::default())));
        }
        self.excluded.push(Element::denial(Matcher::List(taken)));
    }

    fn allows_everyone(&mut self, options: &Scopes<'_>, keyword: &str) -> bool {
        options
            .get(keyword)
            .is_none_or(|list| self.translate_list(list, false).open_networks() == Networks::all())
    }

    /// Many zones may inherit one long list, so each is translated once.
    fn translate_list(&mut self, list: &Statement, leaves_out_excluded: bool) -> Translation {
        let excluded = if leaves_out_excluded { &self.excluded[..] } else { &[] };
        let translate = || access::translate(&[excluded, &self.lists.elements(list)].concat());
        self.translations
            .entry((std::ptr::from_ref(list), leaves_out_excluded))
            .or_insert_with(translate)
            .clone()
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
            let Some(statement) = options.get(keyword) else { continue };
            match statement.value() {
                "none" => self.plan.set_text(statement, setting, ""),
                // That is wetink's default.
                "hostname" => {}
                text => self.plan.set_text(statement, setting, text),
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
            self.plan.omit(blackhole, "`blackhole`: these addresses now get answers");
        }
    }

    /// Without the option, BIND listens on `any` address of the family.
    fn listen(&mut self, keyword: &str, any: IpAddr) {
        let statements = self.options.all(keyword);
        if statements.is_empty() {
            self.plan.listen_on(SocketAddr::new(any, self.port));
        }
        for statement in statements {
            if statement.argument("tls").or(statement.argument("http")).is_some() {
                self.plan.omit(statement, "this listener: set TLS and HTTPS up in `[encrypted]`");
                continue;
            }
            let port =
                statement.argument("port").and_then(|port| port.parse().ok()).unwrap_or(self.port);
            let translation = self.translate_list(statement, false);
            let allowed = translation.open_networks();
            if IpNet::new(any, 0).is_ok_and(|family| allowed.contains(family)) {
                self.plan.listen_on(SocketAddr::new(any, port));
                continue;
            }
            let is_in_family = |address: IpAddr| address.is_ipv4() == any.is_ipv4();
            let mut addresses = access::single_addresses(&self.lists.elements(statement));
            addresses.retain(|&address| is_in_family(address) && allowed.contains(address.into()));
            addresses
                .iter()
                .for_each(|&address| self.plan.listen_on(SocketAddr::new(address, port)));
            let others = allowed.without(&Networks::new(addresses.into_iter().map(IpNet::from)));
            if !translation.is_exact || others.iter().any(|network| is_in_family(network.addr())) {
                self.plan.omit(
                    statement,
                    "the addresses that this does not name one by one; add them to `listen`",
                );
            }
        }
    }
}
