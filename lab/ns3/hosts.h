// ns-3's IP stack: its TCP above our routers, or everything with one of its own routing protocols.
#pragma once

#include <ns3/aodv-helper.h>
#include <ns3/arp-cache.h>
#include <ns3/dsr-helper.h>
#include <ns3/dsr-main-helper.h>
#include <ns3/flow-id-tag.h>
#include <ns3/inet-socket-address.h>
#include <ns3/internet-stack-helper.h>
#include <ns3/ipv4-address-helper.h>
#include <ns3/ipv4-interface.h>
#include <ns3/ipv4-l3-protocol.h>
#include <ns3/olsr-helper.h>
#include <ns3/tcp-header.h>
#include <ns3/tcp-l4-protocol.h>
#include <ns3/tcp-socket-base.h>
#include <ns3/tcp-socket-factory.h>
#include <ns3/traffic-control-helper.h>
#include <ns3/udp-socket-factory.h>

#include "radios.h"

namespace hosts {

constexpr uint16_t DISCARD_PORT = 9, FIRST_TCP_PORT = 1024;
constexpr uint32_t FIRST_ADDRESS = 0x0a2a0001;

inline Routing routing;
inline uint32_t next_serial;
inline uint64_t tcp_bytes;
inline std::vector<Ptr<Socket>> udp_sockets, tcp_sockets;

inline Ipv4Address address_of(uint32_t node) { return Ipv4Address(FIRST_ADDRESS + node); }

inline uint32_t serial_of(const Packet& packet) {
    FlowIdTag tag;
    return packet.FindFirstMatchingByteTag(tag) ? tag.GetFlowId() : CONTROL;
}

inline void note_queued(uint32_t node, Ptr<const Packet> packet) {
    constexpr uint32_t ETHERNET_OVER_LLC = 14 - 8;
    report({Kind::Queued, node, packet->GetSize() + ETHERNET_OVER_LLC, serial_of(*packet)});
}

inline void note_hop(Ptr<NetDevice> device, Ptr<const Packet> packet, uint16_t, const Address& from, const Address&,
                     NetDevice::PacketType) {
    report({Kind::Hopped, device->GetNode()->GetId(), node_with(from), serial_of(*packet)});
}

inline void read_datagrams(Ptr<Socket> socket) {
    while (auto packet = socket->Recv()) report({Kind::Arrived, 0, 0, serial_of(*packet)});
}

inline void send_datagram(uint32_t from, uint32_t to, uint32_t serial, uint32_t size) {
    auto packet = Create<Packet>(size);
    packet->AddByteTag(FlowIdTag(serial));
    udp_sockets[from]->SendTo(packet, 0, InetSocketAddress(address_of(to), DISCARD_PORT));
}

// Stands between TCP and the layer below it.
inline void send_segment(IpL4Protocol::DownTargetCallback below, Ptr<Packet> segment, Ipv4Address source, Ipv4Address dest,
                         uint8_t protocol, Ptr<Ipv4Route> route) {
    const uint32_t from = source.Get() - FIRST_ADDRESS, to = dest.Get() - FIRST_ADDRESS;
    if (routing == Routing::Ours) return report({Kind::Segment, from, to, 0}, bytes_of(*segment));
    TcpHeader header;
    const bool has_data = segment->GetSize() > segment->PeekHeader(header);
    segment->RemoveAllByteTags();
    segment->AddByteTag(FlowIdTag(has_data ? next_serial : ACKNOWLEDGEMENT));
    if (has_data) report({Kind::Departed, from, to, next_serial++});
    below(segment, source, dest, protocol, route);
}

inline void receive_segment(Ptr<Node> node, uint32_t from, const uint8_t* bytes, size_t len) {
    Ipv4Header header;
    header.SetSource(address_of(from));
    header.SetDestination(address_of(node->GetId()));
    auto radio = node->GetObject<Ipv4L3Protocol>()->GetInterface(1);
    node->GetObject<TcpL4Protocol>()->Receive(Create<Packet>(bytes, len), header, radio);
}

inline void note_segment(Ptr<const Packet> payload, const TcpHeader&, Ptr<const TcpSocketBase>) {
    if (routing != Routing::Ours && payload->GetSize() > 0) report({Kind::Arrived, 0, 0, serial_of(*payload)});
}

inline void read_stream(Ptr<Socket> socket) {
    for (Ptr<Packet> data; (data = socket->Recv()) && data->GetSize() > 0;) tcp_bytes += data->GetSize();
}

inline void accept(Ptr<Socket> socket, const Address&) {
    socket->SetRecvCallback(MakeCallback(read_stream));
    socket->TraceConnectWithoutContext("Rx", MakeCallback(note_segment));
}

inline void fill(Time stop, uint32_t size, Ptr<Socket> socket, uint32_t) {
    while (Simulator::Now() < stop && socket->GetTxAvailable() >= size && socket->Send(Create<Packet>(size)) > 0) {}
}

// OLSR refuses while it knows no route.
inline void connect(Ptr<Socket> socket, InetSocketAddress peer, Time stop, uint32_t size) {
    if (socket->Connect(peer) == 0) return fill(stop, size, socket, 0);
    Simulator::Schedule(MilliSeconds(100), connect, socket, peer, stop, size);
}

// Like ns-2's FTP over TCP: it sends all that the window allows, and each segment is acknowledged.
inline void start_transfer(Ptr<Node> from, Ptr<Node> to, Time stop, uint32_t size, uint32_t window) {
    const uint16_t port = FIRST_TCP_PORT + tcp_sockets.size() / 2;
    auto open = [&](Ptr<Node> node) {
        auto socket = Socket::CreateSocket(node, TcpSocketFactory::GetTypeId());
        socket->SetAttribute("SegmentSize", UintegerValue(size));
        socket->SetAttribute("SndBufSize", UintegerValue(size * window));
        socket->SetAttribute("RcvBufSize", UintegerValue(size * window));
        socket->SetAttribute("DelAckCount", UintegerValue(1));
        socket->SetAttribute("InitialCwnd", UintegerValue(2));
        socket->SetAttribute("ConnCount", UintegerValue(16));
        socket->SetAttribute("DataRetries", UintegerValue(UINT32_MAX));
        return tcp_sockets.emplace_back(socket);
    };
    auto listener = open(to), sender = open(from);
    listener->Bind(InetSocketAddress(Ipv4Address::GetAny(), port));
    listener->Listen();
    listener->SetAcceptCallback(MakeNullCallback<bool, Ptr<Socket>, const Address&>(), MakeCallback(accept));
    sender->SetSendCallback(MakeBoundCallback(fill, stop, size));
    sender->Bind(InetSocketAddress(address_of(from->GetId()), 0));
    connect(sender, InetSocketAddress(address_of(to->GetId()), port), stop, size);
}

// Our routers need no ARP either. AODV would ignore the entries of ns-3's own helper, and so the MAC's reports.
inline void fill_arp_caches(const Radios& radios) {
    for (uint32_t node = 0; node < radios.nodes.GetN(); node++) {
        auto cache = radios.nodes.Get(node)->GetObject<Ipv4L3Protocol>()->GetInterface(1)->GetArpCache();
        for (uint32_t other = 0; other < radios.nodes.GetN(); other++) {
            auto entry = cache->Add(address_of(other));
            entry->SetMacAddress(radios.device(other)->GetAddress());
            entry->MarkPermanent();
        }
    }
}

inline void install(const Radios& radios, const Settings& settings) {
    routing = settings.routing;
    Config::SetDefault("ns3::TcpL4Protocol::SocketType", StringValue("ns3::TcpNewReno"));
    InternetStackHelper stack;
    stack.SetIpv6StackInstall(false);
    AodvHelper aodv;
    aodv.Set("EnableHello", BooleanValue(!settings.has_mac_reports));
    if (routing == Routing::Aodv) stack.SetRoutingHelper(aodv);
    if (routing == Routing::Olsr) stack.SetRoutingHelper(OlsrHelper());
    stack.Install(radios.nodes);
    if (DsrHelper dsr; routing == Routing::Dsr) DsrMainHelper().Install(dsr, radios.nodes);
    Ipv4AddressHelper("10.42.0.0", "255.255.0.0").Assign(radios.devices);
    TrafficControlHelper().Uninstall(radios.devices);
    if (routing != Routing::Ours) fill_arp_caches(radios);

    for (uint32_t id = 0; id < settings.nodes; id++) {
        auto node = radios.nodes.Get(id);
        auto tcp = node->GetObject<TcpL4Protocol>();
        tcp->SetDownTarget(MakeBoundCallback(send_segment, tcp->GetDownTarget()));
        if (routing == Routing::Ours) continue;
        auto socket = udp_sockets.emplace_back(Socket::CreateSocket(node, UdpSocketFactory::GetTypeId()));
        socket->Bind(InetSocketAddress(Ipv4Address::GetAny(), DISCARD_PORT));
        socket->SetRecvCallback(MakeCallback(read_datagrams));
        radios.device(id)->GetMac()->TraceConnectWithoutContext("MacTx", MakeBoundCallback(note_queued, id));
        node->RegisterProtocolHandler(MakeCallback(note_hop), Ipv4L3Protocol::PROT_NUMBER, radios.device(id));
    }
}

}  // namespace hosts
