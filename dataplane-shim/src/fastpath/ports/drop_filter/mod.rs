//! Keeps the kernel from forwarding the packets that the workers forward.
//!
//! A packet socket gets a copy of each frame, and the kernel goes on with the original. An nftables
//! ingress chain, which runs after packet sockets, drops exactly the frames that the engine takes:
//! those of circuits; and IP that is untagged or in VLAN 0, for the port's MAC address, and not for
//! the host. The rest never depends on srv6d.
//! The table belongs to a netlink socket, so it goes away with the process. All VRFs of a
//! namespace share one, since Linux removes a namespace's tables one RCU period after another.

mod rules;

use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use ipnet::IpNet;
use packet_engine::{Mac, PortId};
use packet_io::Keeper;

pub(in crate::fastpath) use self::rules::circuit_rules;
use self::rules::{
    FAMILIES, Family, TAG_LEN, chain_of, egress_chain_of, is_address, priority_tagged_chain,
    priority_tagged_rules, write_port,
};
use crate::error::Context;
use crate::netlink::nftables::{EGRESS, Rule, Transaction};
use crate::netlink::{Connection, NamespaceHandle, Refusal};
use crate::{Error, Vlans};

const TABLE: &str = "srv6d";
const ACTION: &str = "make srv6d's nftables table (it needs Linux 5.12, CONFIG_NF_TABLES_NETDEV, \
    and no other srv6d in this namespace)";
/// The workers' frames have this mark on a port that is [silenced](IngressDropFilter::silence), up to its rule.
pub(super) const CARRIED_MARK: u32 = u32::from_be_bytes(*b"srv6");

/// Which of a port's frames the engine takes, besides untagged IP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Taken {
    pub circuits: BTreeSet<Vlans>,
    /// False if VLAN 0 has a device of its own.
    pub priority_tagged: bool,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A namespace's table. The kernel does not forward until it has gone, so its socket has a keeper.
#[derive(Debug, Default)]
pub(super) struct Table {
    keeper: OnceLock<Keeper<Connection>>,
    making: Mutex<()>,
}

impl Table {
    /// Does nothing if it has been made.
    fn make(&self, namespace: &NamespaceHandle) -> io::Result<()> {
        let _making = lock(&self.making);
        if self.keeper.get().is_none() {
            let keeper = namespace.enter(|| {
                Keeper::open(|| {
                    let mut connection = Connection::open(libc::NETLINK_NETFILTER)?;
                    let mut transaction = begin();
                    transaction.create_table(true);
                    transaction.commit(&mut connection)?;
                    Ok(connection)
                })
            })?;
            self.keeper.get_or_init(|| keeper);
        }
        Ok(())
    }

    fn commit(&self, transaction: Transaction<'static>) -> Result<(), Refusal> {
        let commit = |keeper: &Keeper<_>| keeper.with(|connection| transaction.commit(connection));
        let result = self.keeper.get().and_then(commit);
        result.unwrap_or_else(|| Err(io::Error::from_raw_os_error(libc::ENOENT).into()))
    }

    /// Has it removed, and does not wait for that.
    pub fn let_go(&self) {
        self.keeper.get().into_iter().for_each(Keeper::let_go);
    }
}

fn begin() -> Transaction<'static> {
    Transaction::new(libc::NFPROTO_NETDEV, TABLE)
}

/// One VRF's part of a table. Its ports must be released before it is dropped.
#[derive(Debug)]
pub(super) struct IngressDropFilter {
    table: Arc<Table>,
    /// Of the names of its chains and sets.
    suffix: String,
    /// The prefixes that the host takes for itself in the VRF.
    local: Mutex<BTreeSet<IpNet>>,
    /// The same as its chains have it, once they are there.
    written: Mutex<Option<BTreeSet<IpNet>>>,
    /// Lets [`Self::set_local`] leave the writing to a thread that is making it, and not wait.
    is_made: AtomicBool,
}

impl IngressDropFilter {
    /// For a VRF that may have a `device`. It does nothing until [`Self::make`].
    pub fn new(table: Arc<Table>, device: Option<u32>, local: BTreeSet<IpNet>) -> Self {
        Self {
            table,
            suffix: device.map_or_else(String::new, |ifindex| format!("_vrf{ifindex}")),
            local: local.into(),
            written: Mutex::default(),
            is_made: false.into(),
        }
    }

    /// Does nothing if it has been made.
    pub fn make(&self, namespace: &NamespaceHandle) -> Result<(), Error> {
        self.table.make(namespace).cannot(ACTION)?;
        let made = self.write().and_then(|()| {
            self.is_made.store(true, SeqCst);
            // The addresses may have changed meanwhile.
            self.write()
        });
        made.map_err(io::Error::from).cannot(ACTION)
    }

    pub fn set_local(&self, local: BTreeSet<IpNet>) -> Result<(), Refusal> {
        *lock(&self.local) = local;
        match self.is_made.load(SeqCst) {
            true => self.write(),
            false => Ok(()),
        }
    }

    fn write(&self) -> Result<(), Refusal> {
        let mut written = lock(&self.written);
        let local = lock(&self.local).clone();
        if written.as_ref() != Some(&local) {
            let mut transaction = begin();
            if written.is_none() {
                self.create_chains(&mut transaction);
            }
            self.write_local(
                &mut transaction,
                written.as_ref().unwrap_or(&BTreeSet::new()),
                &local,
            );
            self.table.commit(transaction)?;
            *written = Some(local);
        }
        Ok(())
    }

    fn create_chains(&self, transaction: &mut Transaction<'_>) {
        for family in &FAMILIES {
            transaction.create_address_set(&family.chain(&self.suffix), family.address_len);
            transaction.create_chain(&family.chain(&self.suffix));
            transaction.create_chain(&family.behind_tag(&self.suffix));
        }
        let tagged = priority_tagged_chain(&self.suffix);
        transaction.create_chain(&tagged);
        transaction.replace_rules(&tagged, priority_tagged_rules(&self.suffix));
    }

    fn write_local(
        &self,
        transaction: &mut Transaction<'_>,
        old: &BTreeSet<IpNet>,
        local: &BTreeSet<IpNet>,
    ) {
        for changed in local.symmetric_difference(old).filter(|it| is_address(it)) {
            transaction.set_member(
                &Family::of(changed).chain(&self.suffix),
                changed.addr(),
                local.contains(changed),
            );
        }
        for family in &FAMILIES {
            let suffix = &self.suffix;
            for (chain, start) in [
                (family.chain(suffix), 0),
                (family.behind_tag(suffix), TAG_LEN),
            ] {
                transaction.replace_rules(&chain, family.rules(suffix, local, start));
            }
        }
    }

    pub fn take(&self, port: PortId, link: &str, taken: &Taken) -> Result<(), Refusal> {
        let mut transaction = begin();
        // Last, so that the user's own ingress chains still see every frame.
        transaction.create_hook(
            &chain_of(port),
            libc::NF_NETDEV_INGRESS,
            i32::MAX,
            Some(link),
        );
        write_port(&mut transaction, &self.suffix, port, taken);
        self.table.commit(transaction)
    }

    /// For a port that has been taken.
    pub fn retake(&self, port: PortId, taken: &Taken) -> Result<(), Refusal> {
        let mut transaction = begin();
        write_port(&mut transaction, &self.suffix, port, taken);
        self.table.commit(transaction)
    }

    /// Keeps the frames from the port's own address off it. A whole-port
    /// circuit is a wire, on which the customer is to see no router solicitation or LLDP of ours.
    /// A customer may have that address too, so frames with [`CARRIED_MARK`] pass, and lose it.
    /// Returns whether the port is now silenced.
    pub fn silence(&self, port: PortId, link: &str, own: Mac) -> bool {
        const SOURCE_AT: u32 = 6;
        let chain = egress_chain_of(port);
        let mut transaction = begin();
        transaction.create_hook(&chain, EGRESS, i32::MAX, Some(link));
        let source = Rule::default().payload(libc::NFT_PAYLOAD_LL_HEADER, SOURCE_AT, 6);
        let carried = (Rule::default().meta(libc::NFT_META_MARK))
            .equals(&CARRIED_MARK.to_ne_bytes())
            .value(&[0; 4])
            .set_meta(libc::NFT_META_MARK);
        transaction.replace_rules(&chain, [carried.accept(), source.equals(&own).drop()]);
        let written = self.table.commit(transaction);
        if let Err(refusal) = &written {
            tracing::warn!(
                "cannot keep this router's own frames off the circuit on {link} \
                 (that needs Linux 5.16 with CONFIG_NETFILTER_EGRESS): {refusal}"
            );
        }
        written.is_ok()
    }

    pub fn release(&self, port: PortId) {
        self.delete_chain(&chain_of(port));
    }

    pub fn unsilence(&self, port: PortId) {
        self.delete_chain(&egress_chain_of(port));
    }

    fn delete_chain(&self, chain: &str) {
        let mut transaction = begin();
        transaction.delete_chain(chain);
        // Before Linux 6.16 the chain has already gone if its link has.
        if let Err(refusal) = self.table.commit(transaction)
            && refusal.errno != libc::ENOENT
        {
            tracing::warn!("cannot remove a chain from nftables table {TABLE}: {refusal}");
        }
    }
}

impl Drop for IngressDropFilter {
    fn drop(&mut self) {
        if lock(&self.written).is_none() {
            return;
        }
        let mut transaction = begin();
        transaction.delete_chain(&priority_tagged_chain(&self.suffix));
        for family in &FAMILIES {
            transaction.delete_chain(&family.behind_tag(&self.suffix));
            transaction.delete_chain(&family.chain(&self.suffix));
            transaction.delete_set(&family.chain(&self.suffix));
        }
        if let Err(refusal) = self.table.commit(transaction)
            && refusal.errno != libc::ENOENT
        {
            tracing::warn!("cannot remove a VRF from nftables table {TABLE}: {refusal}");
        }
    }
}
