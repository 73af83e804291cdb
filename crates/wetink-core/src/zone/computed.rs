//! Joins a zone with its computed records.
//!
//! Pools and aliases become nodes of the index, so every search and proof sees them as it sees
//! written names. So does the top of each range. The rest of a range is left to
//! [`locate`](Zone::locate).

use std::collections::BTreeMap;
use std::sync::Arc;

use wetink_wire::{Name, NameBuf, Rtype, ZoneName};

use super::index::Changes;
use super::key::{self, Key};
use super::node::{self, NodeBuf};
use super::overlay::{Overlay, PoolRrsets};
use super::{
    Editor, ExistingName, InvalidZone, Location, Node, Record, Rrset, Zone, ZoneStatistics,
};
use crate::computed::{Addresses, Computed, Family, RangeRecord};

/// The types that a pool or an alias takes the place of.
const REPLACED_TYPES: [Rtype; 3] = [Rtype::A, Rtype::AAAA, Rtype::ALIAS];

/// The record that keeps an alias without addresses in existence at a secondary.
const PLACEHOLDER_LABEL: &[u8] = b"_alias";
const PLACEHOLDER_TEXT: &[u8] = b"\x0cno addresses";

/// An RRset with the type of ALIAS.
pub struct AliasRecord {
    /// Its owner.
    pub owner: ZoneName,
    /// Its TTL.
    pub ttl: u32,
    /// None if its data is not a name.
    pub target: Option<ZoneName>,
    /// Why its owner cannot have it as an alias, as the end of a sentence.
    pub conflict: Option<&'static str>,
}

impl Zone {
    /// The ALIAS records that the zone is authoritative for.
    pub fn alias_records(&self) -> impl Iterator<Item = AliasRecord> {
        let nodes = self.index.in_leaves(|statistics| statistics.has_aliases);
        let authoritative = nodes.filter(|node| !node.is_occluded() && !node.is_cut());
        authoritative.filter_map(|node| self.alias_record(node))
    }

    pub(crate) fn alias_record(&self, node: Node<'_>) -> Option<AliasRecord> {
        let rrset = node.rrset(Rtype::ALIAS)?;
        let target = match Name::split_from(rrset.first()) {
            Ok((target, [])) => Some(target.into()),
            _ => None,
        };
        let conflict = if Family::ALL.iter().any(|family| node.rrset(family.rtype()).is_some()) {
            Some("stands beside an A or AAAA record")
        } else {
            rrset.records().nth(1).map(|_| "shares its name with another")
        };
        Some(AliasRecord { owner: self.name_of(node).into(), ttl: rrset.ttl, target, conflict })
    }

    /// Why `name`, which is in the zone, cannot be given addresses, as the end of a sentence.
    pub fn pool_conflict(&self, name: Name<'_>) -> Option<String> {
        match self.locate(name) {
            Location::At(at) if at.node.is_cut() => Some("is at a delegation".to_owned()),
            Location::At(at) => at.node.rrset(Rtype::CNAME).map(|_| "is at a CNAME".to_owned()),
            Location::Below(at) if at.node.is_cut() => {
                Some(format!("is below the delegation {}", at.name))
            }
            Location::Below(at) => Some(format!("is below the DNAME at {}", at.name)),
            Location::Missing { .. } => None,
        }
    }

    /// Whether a delegation or DNAME occludes the names below `name`, which is in the zone.
    pub fn occludes_below(&self, name: Name<'_>) -> bool {
        match self.locate(name) {
            Location::At(at) => at.node.occludes_subtree(),
            Location::Below(_) => true,
            Location::Missing { .. } => false,
        }
    }

    /// The version that queries are answered from. It shares all that is unchanged with this one,
    /// and takes over the signatures of `earlier`, the previous result of this function.
    pub fn with_computed(
        self: &Arc<Self>,
        computed: &Computed,
        earlier: Option<&Self>,
    ) -> Arc<Self> {
        if computed.is_empty() {
            return self.clone();
        }
        let mut builder = OverlayBuilder {
            zone: self,
            earlier: earlier.and_then(|zone| zone.overlay.as_deref()),
            changes: Changes::new(),
            overlay: Overlay {
                ranges: computed.ranges.clone(),
                longest_range_names: Vec::new(),
                pools: BTreeMap::new(),
                aliases: BTreeMap::new(),
            },
        };
        builder.add_ranges(computed);
        builder.add_pools_and_aliases(computed);
        let OverlayBuilder { changes, overlay, .. } = builder;

        let mut zone = Self::new(self.apex.clone(), self.index.changed(&changes));
        for name in overlay.longest_range_names() {
            zone.statistics = zone.statistics.union(ZoneStatistics::of(name));
        }
        // An alias's TTL counts in full, so that the waits of rollovers do not vary with its target's.
        zone.statistics.max_ttl = zone.statistics.max_ttl.max(self.statistics.max_ttl);
        zone.overlay = Some(Arc::new(overlay));
        if let Some(earlier) = earlier {
            for node in zone.index.unshared_nodes(&self.index) {
                if let Some(older) = earlier.index.get(node.octets.key()) {
                    node.inherit_signatures(older);
                }
            }
        }
        Arc::new(zone)
    }

    /// The version for a secondary that computes nothing. Each pool and alias has its default
    /// addresses.
    ///
    /// Such a secondary cannot answer SERVFAIL for one name. So while an alias's addresses are not
    /// known, it keeps any that its owner has in `earlier`, the previous result of this function.
    pub fn with_default_addresses(
        self: &Arc<Self>,
        computed: &Computed,
        earlier: Option<&Self>,
    ) -> Result<Arc<Self>, InvalidZone> {
        if computed.default_addresses().next().is_none() {
            return Ok(self.clone());
        }
        let mut editor = Editor::new(self.clone());
        for (owner, addresses) in computed.default_addresses() {
            let owner = owner.as_name();
            for rtype in REPLACED_TYPES {
                editor.remove_rrset(owner, rtype);
            }
            for (family, set) in Family::ALL.into_iter().zip(addresses) {
                let rtype = family.rtype();
                let packed = set.as_ref().map(|set| (set.ttl, set.packed()));
                let known = packed.as_ref().map(|(ttl, packed)| Rrset { rtype, ttl: *ttl, packed });
                let Some(rrset) = known.or_else(|| earlier?.node(owner)?.rrset(rtype)) else {
                    continue;
                };
                for rdata in rrset.records() {
                    editor.add(&Record::new(owner, rtype, rrset.ttl, rdata));
                }
            }
            // A name without records exists only if one below it does. Otherwise the secondary would
            // deny all that is below it too (RFC 8020 §2), or answer from a wildcard.
            if editor.types(owner).is_empty()
                && let Ok(below) = owner.child(PLACEHOLDER_LABEL)
                && self.node(below.as_name()).is_none()
            {
                editor.add(&Record::new(below.as_name(), Rtype::TXT, 0, PLACEHOLDER_TEXT));
            }
        }
        editor.finish().map(|(zone, _)| Arc::new(zone))
    }

    /// Whether a range, pool or alias gives `name` this type, or with ANY, some type.
    pub(crate) fn computes(&self, name: Name<'_>, rtype: Rtype) -> bool {
        let Location::At(ExistingName { node, .. }) = self.locate(name) else { return false };
        let is_computed = node.is_in_range() || node.has_computed_addresses();
        is_computed && node.rrsets().any(|rrset| rtype == Rtype::ANY || rrset.rtype == rtype)
    }

    /// The record of `name`, if its `node` [is in a range](Node::is_in_range).
    pub(crate) fn range_record(&self, name: Name<'_>, node: Node<'_>) -> Option<RangeRecord<'_>> {
        let overlay = self.overlay.as_ref().filter(|_| node.is_in_range())?;
        overlay.ranges.deepest(name)?.record
    }

    /// The pool that gives `node` its addresses, by itself or through an alias.
    pub(crate) fn pool_at(&self, node: Node<'_>) -> Option<&PoolRrsets> {
        let overlay = self.overlay.as_ref().filter(|_| node.has_computed_addresses())?;
        overlay.pools.get(node.octets.key()).map(Arc::as_ref)
    }

    /// The target and TTL of the ALIAS that gives `node` its addresses.
    pub(crate) fn alias_at(&self, node: Node<'_>) -> Option<(&ZoneName, u32)> {
        let overlay = self.overlay.as_ref().filter(|_| node.has_computed_addresses())?;
        overlay.aliases.get(node.octets.key()).map(|(target, ttl)| (target, *ttl))
    }
}

struct OverlayBuilder<'z> {
    zone: &'z Zone,
    earlier: Option<&'z Overlay>,
    changes: Changes,
    overlay: Overlay,
}

impl OverlayBuilder<'_> {
    fn add_ranges(&mut self, computed: &Computed) {
        let apex = self.zone.apex();
        for range in computed.ranges.forward() {
            if let Ok(longest) = range.longest_name() {
                self.add_range_half(range.domain.as_name(), &longest, range.ttl);
            }
        }
        for range in computed.ranges.reverse() {
            let Some(longest) = range.longest_reverse_name(apex) else { continue };
            let domain = range.reverse_domain();
            let top = if domain.as_name().is_within(apex) { domain.as_name() } else { apex };
            self.add_range_half(top, &longest, range.ttl);
        }
    }

    /// Every ancestor of a computed name exists. With a node of its own, the top of the half also
    /// keeps the signature of the proof that it has no wildcard.
    fn add_range_half(&mut self, top: Name<'_>, longest: &NameBuf, ttl: u32) {
        if self.zone.occludes_below(top) {
            return;
        }
        self.add_empty_non_terminals(&self.key(top));
        let mut node = NodeBuf::new(&self.key(longest.as_name()), &[]);
        node.set_flag(node::IN_RANGE);
        // The statistics need the TTL, whatever its type.
        node.push(Rtype::PTR, ttl, [].into_iter());
        self.overlay.longest_range_names.push(node);
    }

    fn add_pools_and_aliases(&mut self, computed: &Computed) {
        let pools =
            computed.pools.iter().map(|(name, pool)| (name, pool.default_addresses(), Some(pool)));
        let aliases = computed
            .aliases
            .iter()
            .map(|(owner, alias)| (owner, &alias.addresses, alias.pool.as_ref()));
        for (owner, addresses, pool) in pools.chain(aliases) {
            let key = self.key(owner.as_name());
            self.set_addresses(&key, addresses);
            if let Some(pool) = pool {
                let ttl = addresses.iter().flatten().map(|set| set.ttl).max().unwrap_or(0);
                let earlier = self.earlier.and_then(|earlier| earlier.pools.get(&key));
                self.overlay.pools.insert(key, PoolRrsets::new(pool, ttl, earlier));
            }
        }
        for (owner, alias) in &computed.aliases {
            self.overlay
                .aliases
                .insert(self.key(owner.as_name()), (alias.target.clone(), alias.ttl));
        }
    }

    fn set_addresses(&mut self, key: &[u8], addresses: &Addresses) {
        let written = self.zone.index.get(key);
        let mut rrsets: Vec<Rrset<'_>> = written.into_iter().flat_map(Node::rrsets).collect();
        rrsets.retain(|rrset| !REPLACED_TYPES.contains(&rrset.rtype));
        let packed = addresses.each_ref().map(|set| set.as_ref().map(|set| set.packed()));
        for family in Family::ALL {
            let ttl = addresses[family as usize].as_ref().map_or(0, |set| set.ttl);
            match packed[family as usize].as_deref() {
                Some([]) => {}
                // A family that is not known yet is listed in the type bitmap. A proof that the name
                // lacks it would stay in caches after it is known.
                packed => {
                    rrsets.push(Rrset {
                        rtype: family.rtype(),
                        ttl,
                        packed: packed.unwrap_or_default(),
                    });
                }
            }
        }
        rrsets.sort_by_key(|rrset| rrset.rtype);

        let mut node = NodeBuf::new(key, written.map_or(&[], |node| node.octets.spelling()));
        node.set_flag(node::HAS_COMPUTED_ADDRESSES);
        for rrset in rrsets {
            node.push(rrset.rtype, rrset.ttl, rrset.records().collect::<Vec<_>>().into_iter());
        }
        self.add_empty_non_terminals(key);
        self.changes.insert(key.to_vec(), Some(node));
    }

    /// Makes the name with this key exist, and its ancestors.
    fn add_empty_non_terminals(&mut self, key: &[u8]) {
        for above in key::descent(key).filter(|above| self.zone.index.get(above).is_none()) {
            self.changes.entry(above.to_vec()).or_insert_with(|| Some(NodeBuf::new(above, &[])));
        }
    }

    fn key(&self, name: Name<'_>) -> Vec<u8> {
        Key::new(name, self.zone.apex()).as_slice().to_vec()
    }
}
