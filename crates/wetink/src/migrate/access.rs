//! Turns an ordered list of grants and denials into wetink's rules, which only grant. Where the two
//! cannot mean the same, the rules allow less.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use toml::Table;

/// One entry of an ACL. The first that matches a request decides.
#[derive(Clone)]
pub struct Element {
    pub denies: bool,
    pub matcher: Matcher,
}

#[derive(Clone)]
pub enum Matcher {
    /// The request comes from one of the networks, and is signed with the key if there is one.
    Client { networks: Networks, key: Option<String> },
    /// These networks, and any number of others that only the old server knows.
    PartlyKnown(Networks),
    /// The list allows the request.
    List(Vec<Element>),
}

/// A set of addresses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Networks(Vec<IpNet>);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule {
    pub networks: Networks,
    pub key: Option<String>,
    pub needs_tls: bool,
    /// Without any, all names.
    pub names: Vec<String>,
    /// Without any, all types.
    pub types: Vec<String>,
}

#[derive(Clone)]
pub struct Translation {
    pub rules: Vec<Rule>,
    /// Whether they allow all that the list does.
    pub is_exact: bool,
}

/// The addresses that something surely holds for, and those that it may hold for.
#[derive(Default)]
struct Bounds {
    surely: Networks,
    possibly: Networks,
}

impl Element {
    pub fn grant(matcher: Matcher) -> Self {
        Self { denies: false, matcher }
    }

    pub fn denial(matcher: Matcher) -> Self {
        Self { denies: true, matcher }
    }
}

impl Networks {
    pub fn new(networks: impl IntoIterator<Item = IpNet>) -> Self {
        Self(IpNet::aggregate(&networks.into_iter().map(|network| network.trunc()).collect()))
    }

    pub fn all() -> Self {
        Self::new([Ipv4Net::default().into(), Ipv6Net::default().into()])
    }

    pub fn iter(&self) -> impl Iterator<Item = IpNet> {
        self.0.iter().copied()
    }

    pub fn contains(&self, network: IpNet) -> bool {
        self.0.iter().any(|own| own.contains(&network))
    }

    fn with(&self, other: &Self) -> Self {
        Self::new(self.0.iter().chain(&other.0).copied())
    }

    pub fn without(&self, other: &Self) -> Self {
        let mut kept = Vec::new();
        let mut undecided = self.0.clone();
        while let Some(network) = undecided.pop() {
            if other.contains(network) {
                continue;
            }
            if other.0.iter().any(|removed| network.contains(removed)) {
                undecided.extend(network.subnets(network.prefix_len() + 1).into_iter().flatten());
            } else {
                kept.push(network);
            }
        }
        Self::new(kept)
    }

    fn shared_with(&self, other: &Self) -> Self {
        self.without(&self.without(other))
    }
}

impl Rule {
    pub fn into_table(self) -> Table {
        let mut table = Table::new();
        let needs_no_address = self.networks == Networks::all() && self.key.is_some();
        let text = |network: &IpNet| match network.prefix_len() == network.max_prefix_len() {
            true => network.addr().to_string(),
            false => network.to_string(),
        };
        let addresses = self.networks.0.iter().filter(|_| !needs_no_address).map(text).collect();
        for (key, list) in [("address", addresses), ("names", self.names), ("types", self.types)] {
            if !list.is_empty() {
                table.insert(key.to_owned(), list.into());
            }
        }
        table.extend(self.key.map(|key| ("tsig".to_owned(), key.into())));
        table.extend(self.needs_tls.then(|| ("tls".to_owned(), true.into())));
        table
    }
}

impl Translation {
    /// The addresses that need no key.
    pub fn open_networks(&self) -> Networks {
        let rule = self.rules.iter().find(|rule| rule.key.is_none());
        rule.map(|rule| rule.networks.clone()).unwrap_or_default()
    }
}

/// The addresses that the list names one by one.
pub fn single_addresses(list: &[Element]) -> Vec<IpAddr> {
    let of_element = |element: &Element| match &element.matcher {
        Matcher::Client { networks, .. } | Matcher::PartlyKnown(networks) => {
            let single =
                networks.iter().filter(|network| network.prefix_len() == network.max_prefix_len());
            single.map(|network| network.addr()).collect()
        }
        Matcher::List(inner) => single_addresses(inner),
    };
    list.iter().flat_map(of_element).collect()
}

pub fn translate(list: &[Element]) -> Translation {
    let mut keys = BTreeSet::new();
    collect_keys(list, &mut keys);
    let unsigned = allowed(list, None);
    let signed: Vec<(&str, Bounds)> =
        keys.into_iter().map(|key| (key, allowed(list, Some(key)))).collect();

    // A rule without a key also admits a request that has one, so it must hold for each key too.
    let with_any_key =
        signed.iter().fold(unsigned.surely, |shared, (_, key)| shared.shared_with(&key.surely));
    let is_exact = with_any_key == unsigned.possibly
        && signed.iter().all(|(_, key)| key.surely == key.possibly);
    let mut rules = vec![Rule { networks: with_any_key.clone(), ..Rule::default() }];
    for (key, bounds) in signed.into_iter().filter(|(_, bounds)| bounds.surely != with_any_key) {
        rules.push(Rule { networks: bounds.surely, key: Some(key.to_owned()), ..Rule::default() });
    }
    rules.retain(|rule| !rule.networks.0.is_empty());
    Translation { rules, is_exact }
}

fn collect_keys<'a>(list: &'a [Element], keys: &mut BTreeSet<&'a str>) {
    for element in list {
        match &element.matcher {
            Matcher::Client { key, .. } => keys.extend(key.as_deref()),
            Matcher::List(inner) => collect_keys(inner, keys),
            Matcher::PartlyKnown(_) => {}
        }
    }
}

/// The addresses from which the list allows a request with this key.
fn allowed(list: &[Element], key: Option<&str>) -> Bounds {
    let mut granted = Bounds::default();
    let mut denied = Bounds::default();
    // A run of grants, or of denials, is taken at once, since a list can have thousands of addresses.
    for run in list.chunk_by(|a, b| a.denies == b.denies) {
        let each: Vec<Bounds> = run.iter().map(|element| matched(&element.matcher, key)).collect();
        let matched = Bounds {
            surely: Networks::new(each.iter().flat_map(|one| one.surely.iter())),
            possibly: Networks::new(each.iter().flat_map(|one| one.possibly.iter())),
        };
        if run[0].denies {
            denied.surely = denied.surely.with(&matched.surely);
            denied.possibly = denied.possibly.with(&matched.possibly);
        } else {
            granted.surely = granted.surely.with(&matched.surely.without(&denied.possibly));
            granted.possibly = granted.possibly.with(&matched.possibly.without(&denied.surely));
        }
    }
    granted
}

/// The addresses from which a request with this key matches.
fn matched(matcher: &Matcher, key: Option<&str>) -> Bounds {
    match matcher {
        Matcher::Client { key: Some(wanted), .. } if Some(&**wanted) != key => Bounds::default(),
        Matcher::Client { networks, .. } => {
            Bounds { surely: networks.clone(), possibly: networks.clone() }
        }
        Matcher::PartlyKnown(networks) => {
            Bounds { surely: networks.clone(), possibly: Networks::all() }
        }
        Matcher::List(inner) => allowed(inner, key),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYS: [Option<&str>; 3] = [None, Some("a"), Some("b")];

    fn random_list(random: &mut fastrand::Rng, depth: u8) -> Vec<Element> {
        let count = random.usize(..5);
        let mut element = || {
            let network = IpNet::new([192, 0, 2, random.u8(..16)].into(), random.u8(28..=32));
            let networks = Networks::new(network);
            let key = KEYS[random.usize(..3)].map(str::to_owned);
            let matcher = match random.u8(..8) {
                0 => Matcher::PartlyKnown(networks),
                1 | 2 if depth > 0 => Matcher::List(random_list(random, depth - 1)),
                3 => Matcher::Client { networks: Networks::all(), key },
                _ => Matcher::Client { networks, key },
            };
            Element { denies: random.u8(..3) == 0, matcher }
        };
        (0..count).map(|_| element()).collect()
    }

    fn has(networks: &Networks, address: IpAddr) -> bool {
        networks.0.iter().any(|network| network.contains(&address))
    }

    /// What the old server does, if the lists that only it knows have the address or not.
    fn allows(list: &[Element], address: IpAddr, key: Option<&str>, is_listed: bool) -> bool {
        let matches = |element: &&Element| match &element.matcher {
            Matcher::Client { networks, key: wanted } => {
                has(networks, address) && (wanted.is_none() || wanted.as_deref() == key)
            }
            Matcher::PartlyKnown(networks) => is_listed || has(networks, address),
            Matcher::List(inner) => allows(inner, address, key, is_listed),
        };
        list.iter().find(matches).is_some_and(|element| !element.denies)
    }

    #[test]
    fn the_rules_never_allow_more_than_the_list_and_as_much_if_they_are_exact() {
        let mut exact = 0;
        for seed in 0..500 {
            let list = random_list(&mut fastrand::Rng::with_seed(seed), 2);
            let Translation { rules, is_exact } = translate(&list);
            exact += usize::from(is_exact && !rules.is_empty());
            for (host, key) in (0..=16).flat_map(|host| KEYS.map(|key| (host, key))) {
                let address = IpAddr::from([192, 0, 2, host]);
                let new = rules.iter().any(|rule| {
                    has(&rule.networks, address)
                        && (rule.key.is_none() || rule.key.as_deref() == key)
                });
                for old in [true, false].map(|is_listed| allows(&list, address, key, is_listed)) {
                    assert!(new == old || (old && !is_exact), "seed {seed}: {address} {key:?}");
                }
            }
        }
        assert!(exact > 100, "{exact}");
    }
}
