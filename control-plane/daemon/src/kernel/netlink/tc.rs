//! The qdisc and the filter that hold a TC program.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use netlink_packet_route::RouteNetlinkMessage::{
    DelQueueDiscipline, GetQueueDiscipline, GetTrafficFilter, NewQueueDiscipline, NewTrafficFilter,
};
use netlink_packet_route::tc::{TcAttribute, TcFilterBpfOption, TcHandle, TcMessage, TcOption};

use super::Netlink;

/// The two qdiscs that can take the ingress hook. Only clsact has an egress hook too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Qdisc {
    Clsact,
    Ingress,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Ingress,
    Egress,
}

#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub priority: u16,
    pub handle: u32,
    /// The ID of its BPF program, or 0.
    pub program: u32,
    /// The name of its BPF program, or else its kind.
    pub name: String,
}

fn message(ifindex: u32, parent: TcHandle) -> TcMessage {
    let mut message = TcMessage::default();
    (message.header.index, message.header.parent) = (ifindex.cast_signed(), parent);
    message
}

impl Netlink {
    /// Returns the qdisc on the ingress hook of each interface that has one.
    pub fn qdiscs(&self) -> Result<BTreeMap<u32, Qdisc>> {
        let all = self.dump(GetQueueDiscipline(TcMessage::default()), |all: &mut BTreeMap<u32, Qdisc>, message| {
            if let NewQueueDiscipline(qdisc) = message
                && qdisc.header.parent == TcHandle::CLSACT
            {
                let is_clsact = qdisc.attributes.contains(&TcAttribute::Kind("clsact".into()));
                all.insert(qdisc.header.index.cast_unsigned(), if is_clsact { Qdisc::Clsact } else { Qdisc::Ingress });
            }
        });
        all.context("cannot list the qdiscs")
    }

    pub fn filters(&self, ifindex: u32, side: Side) -> Result<Vec<Filter>> {
        let minor = if side == Side::Ingress { TcHandle::MIN_INGRESS } else { TcHandle::MIN_EGRESS };
        let request = GetTrafficFilter(message(ifindex, TcHandle { major: u16::MAX, minor }));
        let all = self.dump(request, |all: &mut Vec<Filter>, message| {
            let NewTrafficFilter(TcMessage { header, attributes, .. }) = message else { return };
            let mut filter =
                Filter { priority: (header.info >> 16) as u16, handle: header.handle.into(), ..Filter::default() };
            for attribute in attributes {
                match attribute {
                    TcAttribute::Kind(kind) => filter.name = kind,
                    TcAttribute::Options(options) => options.into_iter().for_each(|option| match option {
                        TcOption::Bpf(TcFilterBpfOption::ProgId(id)) => filter.program = id,
                        TcOption::Bpf(TcFilterBpfOption::ProgName(name)) => filter.name = name,
                        _ => {}
                    }),
                    _ => {}
                }
            }
            all.push(filter);
        });
        all.context("cannot list the TC filters")
    }

    /// Removes the clsact qdisc, unless it still has a filter.
    pub fn remove_clsact(&self, ifindex: u32) -> Result<()> {
        if !self.filters(ifindex, Side::Ingress)?.is_empty() || !self.filters(ifindex, Side::Egress)?.is_empty() {
            return Ok(());
        }
        let mut request = message(ifindex, TcHandle::CLSACT);
        // With the kind given, the kernel leaves an ingress qdisc that someone has put in its place.
        request.attributes.push(TcAttribute::Kind("clsact".into()));
        Ok(self.change(DelQueueDiscipline(request), 0)?)
    }
}
