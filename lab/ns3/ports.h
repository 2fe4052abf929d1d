// Our routers' side of the radios: Ethernet frames in and out, one at a time, and the MAC's word on each.
#pragma once

#include <ns3/wifi-mpdu.h>
#include <ns3/wifi-psdu.h>

#include "radios.h"

namespace ports {

inline bool hear(Ptr<NetDevice> device, Ptr<const Packet> packet, uint16_t type, const Address& from, const Address& to,
                 NetDevice::PacketType) {
    report({Kind::Heard, device->GetNode()->GetId(), node_with(from), 0}, ethernet_frame(*packet, to, from, type));
    return true;
}

inline bool ignore(Ptr<NetDevice>, Ptr<const Packet>, uint16_t, const Address&) { return true; }

inline void note_ack(uint32_t node, Ptr<const WifiMpdu>) { report({Kind::Sent, node, 0, 0}); }

inline void note_drop(uint32_t node, WifiMacDropReason, Ptr<const WifiMpdu>) { report({Kind::Unacknowledged, node, 0, 0}); }

inline void note_start(uint32_t node, WifiConstPsduMap psdus, WifiTxVector, double) {
    if (psdus.begin()->second->GetAddr1().IsGroup()) report({Kind::Sent, node, 0, 0});
}

inline void open(const Radios& radios) {
    for (uint32_t node = 0; node < radios.nodes.GetN(); node++) {
        auto device = radios.device(node);
        device->SetReceiveCallback(MakeCallback(ignore));
        device->SetPromiscReceiveCallback(MakeCallback(hear));
        device->GetMac()->TraceConnectWithoutContext("AckedMpdu", MakeBoundCallback(note_ack, node));
        device->GetMac()->TraceConnectWithoutContext("DroppedMpdu", MakeBoundCallback(note_drop, node));
        device->GetPhy()->TraceConnectWithoutContext("PhyTxPsduBegin", MakeBoundCallback(note_start, node));
    }
}

inline void transmit(Ptr<NetDevice> device, const uint8_t* frame, size_t len) {
    uint8_t address[6];
    std::copy_n(frame, 6, address);
    if (address[0] == 2) address[0] = 0;
    Mac48Address to;
    to.CopyFrom(address);
    device->Send(Create<Packet>(frame + 14, len - 14), to, frame[12] << 8 | frame[13]);
}

}  // namespace ports
