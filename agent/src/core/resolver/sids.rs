//! Local SIDs: which are wanted, what their addresses are, and why one is not installed.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use dataplane_shim::{Behavior, Change, Sid};
use ipnet::Ipv6Net;

use super::allocator::{Allocator, Constraints, Reservations};
use super::headend::Headend;
use super::local_sid::{self, LocalSid};
use super::locators::Locators;
use crate::model::config::{Config, L2vpn, SidConfig, line_sids};
use crate::model::locator::prefixes_of;
use crate::model::report::Origin;
use crate::model::state::{Functions, Purpose};

pub struct Sids {
    all: Vec<LocalSid>,
    /// The index in `all` of each SID that has a locator.
    by_purpose: BTreeMap<Purpose, usize>,
    /// The same for each SID whose address the configuration states.
    by_address: BTreeMap<Ipv6Net, usize>,
    allocator: Allocator,
    reservations: Reservations,
    /// What the back end has been given.
    handed_over: BTreeMap<Ipv6Net, Sid>,
    /// Whether zebra has a route to each locator.
    announced: bool,
}

impl Sids {
    pub fn new(saved: Functions) -> Self {
        Self {
            all: Vec::new(),
            by_purpose: BTreeMap::new(),
            by_address: BTreeMap::new(),
            allocator: Allocator::new(saved),
            reservations: Reservations::new(),
            handed_over: BTreeMap::new(),
            announced: false,
        }
    }

    /// Lists the SIDs of `config`. They get their addresses in [`Self::place`].
    pub fn configure(&mut self, config: &Config) {
        self.announced = config.startup.frr.is_some();
        let identity = |sid: &LocalSid| (sid.config.address, sid.purpose());
        let old = self.all.drain(..).map(|sid| (identity(&sid), sid.rejected));
        let mut rejections: BTreeMap<_, _> = old.collect();
        self.by_purpose.clear();
        self.by_address.clear();
        for sid in config.sids.values() {
            self.add(sid.clone());
        }
        for vpn in config.l3vpns.values() {
            for behavior in vpn.behaviors() {
                if self.find(&vpn.locator, behavior).is_none() {
                    let sid = SidConfig {
                        locator: Some(vpn.locator.clone()),
                        ..SidConfig::new(behavior.clone(), Origin::L3vpn)
                    };
                    self.add(sid);
                }
            }
        }
        for sid in line_sids(config.l2vpns.values()) {
            // As with an L3VPN, a `[[sid]]` for the same purpose is taken in place of a new one.
            let known = |purpose| self.by_purpose.contains_key(&purpose);
            if sid.address.is_some() || !sid.purpose().is_some_and(known) {
                self.add(sid);
            }
        }
        for sid in config
            .policies
            .iter()
            .filter_map(|it| it.binding_sid.clone())
        {
            self.add(sid);
        }
        // Or a reload would, for a moment, make a list valid that begins with a broken SID.
        for sid in &mut self.all {
            sid.rejected = rejections.remove(&identity(sid)).flatten();
        }
    }

    fn add(&mut self, config: SidConfig) {
        let sid = LocalSid::new(config);
        let index = self.all.len();
        self.by_purpose
            .extend(sid.purpose().map(|key| (key, index)));
        self.by_address
            .extend(sid.config.address.map(|key| (key, index)));
        self.all.push(sid);
    }

    pub fn all(&self) -> &[LocalSid] {
        &self.all
    }

    pub fn find(&self, locator: &str, behavior: &Behavior) -> Option<&LocalSid> {
        let index = self.by_purpose.get(&Purpose::new(locator, behavior))?;
        self.all.get(*index)
    }

    /// The SID by which a line's frames come back.
    pub fn of_line(&self, line: &L2vpn) -> Option<&LocalSid> {
        match line.local_sid {
            Some(address) => self.all.get(*self.by_address.get(&address.into())?),
            None => self.find(
                line.locator.as_ref()?,
                &Behavior::EndDx2(line.circuit.clone()),
            ),
        }
    }

    /// The SID that packets to `address` are meant for, whether or not it is installed.
    pub fn covering(&self, address: Ipv6Addr) -> Option<&LocalSid> {
        let matches = self.all.iter().flat_map(|sid| {
            let prefixes = sid.prefixes().filter(|prefix| prefix.contains(&address));
            prefixes.map(move |prefix| (prefix.prefix_len(), sid))
        });
        matches
            .max_by_key(|(length, _)| *length)
            .map(|(_, sid)| sid)
    }

    /// Whether the back end has been given a SID that matches `address`.
    pub fn has_entry_for(&self, address: Ipv6Addr) -> bool {
        prefixes_of(address).any(|prefix| self.handed_over.contains_key(&prefix))
    }

    /// The addresses to reserve with zebra.
    pub fn addresses(&self) -> impl Iterator<Item = Ipv6Addr> {
        self.all.iter().filter_map(|sid| sid.reservation)
    }

    pub fn set_reservation(&mut self, address: Ipv6Addr, granted: bool) {
        self.reservations.insert(address, granted);
    }

    /// Lets the allocator try again what zebra once refused.
    pub fn forget_old_refusals(&mut self) {
        let asked: BTreeSet<_> = self.addresses().collect();
        self.reservations
            .retain(|address, granted| *granted || asked.contains(address));
    }

    /// Whether zebra has answered for every SID.
    pub fn are_reserved(&self) -> bool {
        self.addresses()
            .all(|sid| self.reservations.contains_key(&sid))
    }

    /// Gives the reason why no SID has been handed over yet.
    pub fn withhold(&mut self, why: &str) {
        for sid in &mut self.all {
            (sid.address, sid.withheld) = (sid.config.address, Some(why.to_owned()));
        }
    }

    pub fn has_unsaved(&self) -> bool {
        self.allocator.has_unsaved()
    }

    /// Gives each SID its address, and saves the new ones. One that is not saved is withheld.
    pub fn place(
        &mut self,
        locators: &Locators,
        save: impl FnOnce(&Functions) -> Result<(), String>,
    ) {
        self.choose_addresses(locators);
        let saved = self.allocator.save(save);
        for sid in self.all.iter_mut().filter(|sid| sid.withheld.is_none()) {
            if sid
                .allocation()
                .is_some_and(|it| !self.allocator.is_saved(&it))
            {
                sid.withheld = saved.clone().err();
            }
        }
    }

    /// Gives the back end the SIDs that have been placed.
    pub fn hand_over(&mut self, locators: &Locators, headend: &Headend, out: &mut Vec<Change>) {
        let wanted = self.list_entries(locators, headend);
        for (prefix, sid) in &wanted {
            if self.handed_over.remove(prefix).as_ref() != Some(sid) {
                out.push(Change::SetSid(*prefix, sid.clone()));
            }
        }
        let gone = std::mem::replace(&mut self.handed_over, wanted);
        out.extend(gone.into_keys().map(Change::RemoveSid));
    }

    fn list_entries(&mut self, locators: &Locators, headend: &Headend) -> BTreeMap<Ipv6Net, Sid> {
        let mut wanted = BTreeMap::new();
        let mut short_forms = BTreeMap::<_, Vec<_>>::new();
        for (index, local) in self.all.iter_mut().enumerate() {
            local.entries.clear();
            let Some(address) = local.address.filter(|_| local.withheld.is_none()) else {
                continue;
            };
            let behavior = match headend.behavior(&local.config) {
                Ok(behavior) => behavior,
                Err(why) => {
                    local.withheld = Some(why);
                    continue;
                }
            };
            let is_locator = || locators.usable().any(|locator| locator.prefix == address);
            let prefixes = if self.announced && is_locator() {
                local_sid::halves(address)
            } else {
                vec![address]
            };
            if prefixes.iter().any(|prefix| wanted.contains_key(prefix)) {
                local.withheld = Some("another SID has the same address".to_owned());
                continue;
            }
            let sid = Sid {
                behavior,
                flavors: local.flavors,
            };
            if let Some((prefix, flavors)) = local.short_form {
                let sid = Sid {
                    flavors,
                    ..sid.clone()
                };
                short_forms.entry(prefix).or_default().push((index, sid));
            }
            wanted.extend(prefixes.iter().map(|prefix| (*prefix, sid.clone())));
            local.entries = prefixes;
        }
        // A short form that could mean either of two SIDs is given to neither.
        for (prefix, claims) in short_forms {
            if let ([(index, sid)], false) = (&claims[..], wanted.contains_key(&prefix)) {
                wanted.insert(prefix, sid.clone());
                self.all[*index].entries.push(prefix);
            }
        }
        wanted
    }

    fn choose_addresses(&mut self, locators: &Locators) {
        let explicit = self.all.iter().filter_map(|sid| sid.config.address);
        let constraints = Constraints {
            active: self.all.iter().filter_map(LocalSid::allocation).collect(),
            explicit: explicit.map(|address| address.addr()).collect(),
            reservations: &self.reservations,
        };
        for sid in &mut self.all {
            let placed = sid.place(locators, &mut self.allocator, &constraints);
            let address = sid.address.map(|address| address.addr());
            sid.reservation = address.filter(|address| locators.is_function(*address));
            let cleared = || clearance(sid, locators, &self.reservations);
            sid.withheld = placed.and_then(|()| cleared()).err();
        }
    }

    /// Asks the back end about each SID that it was given. Returns whether an answer changed.
    pub fn confirm(&mut self, problem: impl Fn(&Ipv6Net) -> Option<String>) -> bool {
        let mut changed = false;
        for sid in &mut self.all {
            let rejected = sid.entries.iter().find_map(&problem);
            changed |= rejected != sid.rejected;
            sid.rejected = rejected;
        }
        changed
    }
}

/// Whether zebra lets the SID be used. Only one in FRR's own locator waits for the answer, so
/// that what the file alone defines works while zebra is away.
fn clearance(sid: &LocalSid, locators: &Locators, answers: &Reservations) -> Result<(), String> {
    let in_frr = |name: &String| locators.own(name).is_none();
    match sid.reservation.map(|address| answers.get(&address)) {
        Some(Some(false)) => Err(
            "zebra refuses it: another daemon holds its function, or the \
             locator's format does not allow it"
                .to_owned(),
        ),
        Some(None) if sid.config.locator.as_ref().is_some_and(in_frr) => {
            Err("waiting for zebra to reserve it".to_owned())
        }
        _ => Ok(()),
    }
}
