//! Pages of a list. A page starts after a key, so it stays right while the list changes.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use dataplane_shim::{RouteKey, VrfName};
use ipnet::{IpNet, Ipv6Net};
use prost::Name;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::task::block_in_place;
use tonic::Status;

use super::convert::to_message;
use super::{Prefix, RESPONSE_BUDGET, parse_optional, pb, unavailable};
use crate::core::intent::{Intent, Key, Kind};
use crate::daemon::Handle;
use crate::model::paging::RouteRange;
use crate::model::report::{self, Origin};

const DEFAULT_PAGE: usize = 1000;
pub const MAX_PAGE: usize = 10_000;

/// An item of a list.
pub trait Row: Serialize {
    type Message: Name + Default;
    /// It stays the same for as long as the item is there.
    type Key: Ord + Serialize + DeserializeOwned;

    fn key(&self) -> Self::Key;

    fn message(&self, position: usize) -> Result<Self::Message, Status> {
        #[derive(Serialize)]
        struct Placed<'a, T: ?Sized> {
            #[serde(flatten)]
            row: &'a T,
            position: usize,
        }
        to_message(&Placed {
            row: self,
            position,
        })
    }
}

macro_rules! rows {
    ($($name:ident: $key:ty = |$row:ident| $value:expr;)+) => {$(
        impl Row for report::$name {
            type Message = pb::$name;
            type Key = $key;

            fn key(&self) -> $key {
                let $row = self;
                $value
            }
        }
    )+};
}

rows! {
    Status: () = |_only| ();
    Locator: String = |it| it.name.clone();
    Policy: String = |it| it.name.clone();
    Neighbor: IpAddr = |it| it.address;
    Vpn: VrfName = |it| it.vrf.clone();
    Line: String = |it| it.name.clone();
    Drop: String = |it| it.reason.clone();
    Route: (VrfName, IpNet, Option<Ipv6Net>) = |it| (it.vrf.clone(), it.to, it.from);
    Sid: (Option<(Ipv6Addr, u8)>, Origin, String) = |it| {
        // One that is not allocated yet is known only by what it is for.
        let purpose = || {
            let to = (&it.vrf, it.nexthop, &it.interface, it.vlan, &it.segments, &it.policy);
            format!("{:?}", (&it.locator, &it.behavior, &it.flavors, to))
        };
        let address = it.sid.zip(it.length);
        (address, it.owner, address.map_or_else(purpose, |_| String::new()))
    };
}

pub struct Pager<K> {
    list: &'static str,
    size: usize,
    after: Option<K>,
}

impl<K: Ord + Serialize + DeserializeOwned> Pager<K> {
    pub fn new(list: &'static str, size: u32, token: &str) -> Result<Self, Status> {
        let after = match serde_json::from_str::<(String, K)>(token) {
            _ if token.is_empty() => None,
            Ok((name, key)) if name == list => Some(key),
            _ => {
                let why = "`page_token` is not a `next_page_token` of this list";
                return Err(Status::invalid_argument(why));
            }
        };
        let size = match size as usize {
            0 => DEFAULT_PAGE,
            size => size.min(MAX_PAGE),
        };
        Ok(Self { list, size, after })
    }

    /// The page and the next one's token. `items` are in the order of their keys.
    fn cut<T, M: prost::Message>(
        &self,
        items: impl IntoIterator<Item = (K, T)>,
        convert: impl Fn(T) -> Result<M, Status>,
    ) -> Result<(Vec<M>, String), Status> {
        let (mut page, mut bytes, mut last) = (Vec::new(), 0, None);
        for (key, item) in items {
            if self.after.as_ref().is_some_and(|after| key <= *after) {
                continue;
            }
            let is_full = page.len() >= self.size || bytes >= RESPONSE_BUDGET;
            if let Some(last) = last.filter(|last| is_full && *last != key) {
                let token = serde_json::to_string(&(self.list, last));
                return Ok((
                    page,
                    token.map_err(|why| Status::internal(why.to_string()))?,
                ));
            }
            let message = convert(item)?;
            bytes += message.encoded_len();
            page.push(message);
            last = Some(key);
        }
        Ok((page, String::new()))
    }

    fn rows<R: Row<Key = K>>(&self, rows: &[R]) -> Result<(Vec<R::Message>, String), Status> {
        let mut keys = Vec::from_iter(rows.iter().map(Row::key).zip(0..));
        keys.sort();
        self.cut(keys, |position: usize| rows[position].message(position))
    }
}

pub fn page<R: Row>(
    request: &pb::ListRequest,
    rows: &[R],
) -> Result<(Vec<R::Message>, String), Status> {
    let pager = Pager::new(R::Message::NAME, request.page_size, &request.page_token)?;
    block_in_place(|| pager.rows(rows))
}

pub async fn routes(
    daemon: &Handle,
    request: pb::ListRoutesRequest,
) -> Result<pb::ListRoutesResponse, Status> {
    type Key = <report::Route as Row>::Key;
    let pager = Pager::<Key>::new(pb::Route::NAME, request.page_size, &request.page_token)?;
    let range = RouteRange {
        vrf: parse_optional("vrf", request.vrf)?,
        within: parse_optional("within", request.within)?.map(|Prefix(prefix)| prefix),
        after: (pager.after.clone()).map(|(vrf, to, from)| RouteKey { vrf, to, from }),
        // One more tells whether another page follows.
        limit: pager.size + 1,
    };
    let rows = daemon.routes(range).await.map_err(unavailable)?;
    let (routes, next_page_token) = block_in_place(|| pager.rows(&rows))?;
    Ok(pb::ListRoutesResponse {
        routes,
        next_page_token,
    })
}

pub fn objects(
    intent: &Intent,
    request: &pb::ListRequest,
) -> Result<pb::ListObjectsResponse, Status> {
    type Token = (Origin, Kind, Arc<str>);
    let list = pb::StatedObject::NAME;
    let pager = Pager::<Token>::new(list, request.page_size, &request.page_token)?;
    let after = (pager.after.clone()).map(|(origin, kind, name)| (origin, Key { kind, name }));
    let items =
        (intent.objects(after)).map(|it| ((it.0, it.1.key.kind, it.1.key.name.clone()), it));
    let (objects, next_page_token) = pager.cut(items, |(origin, object, problem)| {
        let kind = object.key.kind.section();
        to_message::<pb::StatedObject>(&serde_json::json!({
            "origin": origin,
            "kind": kind,
            "name": object.key.name,
            "object": { kind: object.fields },
            "problem": problem,
        }))
    })?;
    Ok(pb::ListObjectsResponse {
        objects,
        next_page_token,
        revision: intent.revision(),
    })
}
