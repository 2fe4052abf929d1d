// ns-3's 802.11b, set up as ns-2's WaveLAN card was.
#pragma once

#include <ns3/boolean.h>
#include <ns3/config.h>
#include <ns3/constant-position-mobility-model.h>
#include <ns3/constant-rate-wifi-manager.h>
#include <ns3/constant-velocity-mobility-model.h>
#include <ns3/double.h>
#include <ns3/error-model.h>
#include <ns3/propagation-delay-model.h>
#include <ns3/propagation-loss-model.h>
#include <ns3/queue-size.h>
#include <ns3/string.h>
#include <ns3/txop.h>
#include <ns3/uinteger.h>
#include <ns3/wifi-mac-queue.h>
#include <ns3/wifi-mac.h>
#include <ns3/wifi-net-device.h>
#include <ns3/wifi-utils.h>
#include <ns3/yans-wifi-channel.h>
#include <ns3/yans-wifi-helper.h>

#include <algorithm>
#include <map>

#include "events.h"

constexpr double TX_DBM = 24.5, FREQUENCY_HZ = 914e6, ANTENNA_M = 1.5, SILENCE_DBM = -1000;
// ns-3 takes its sensitivity as that of 20 MHz, and scales it to DSSS's 22.
constexpr double WIDTH_DB = 0.4139;

struct Place : ConstantVelocityMobilityModel {
    uint32_t node = 0;
};

// ns-2's verdict on a frame that the radio has locked on to. ns-3 has no setting for either threshold under DSSS.
struct Thresholds : ErrorModel {
    struct Signal {
        Time at;
        double dbm;
    };
    Signal locked;
    std::deque<Signal> recent;
    double least_dbm = 0, capture_db = 0, loss = 0;
    Ptr<UniformRandomVariable> chance = CreateObject<UniformRandomVariable>();

    void note_signal(double dbm) {
        const Time now = Simulator::Now(), longest_frame = MilliSeconds(20);
        while (!recent.empty() && recent.front().at + longest_frame < now) recent.pop_front();
        recent.push_back({now, dbm});
    }

    // The trace comes after the preamble, and a signal is noted as it leaves its sender.
    void note_lock(Ptr<const Packet>, RxPowerWattPerChannelBand watts) {
        locked = {Simulator::Now() - MicroSeconds(192 + 20), WToDbm(watts.begin()->second)};
    }

    bool DoCorrupt(Ptr<Packet>) override {
        auto is_rival = [&](const Signal& other) { return other.at >= locked.at && other.dbm > locked.dbm - capture_db; };
        const bool collides = capture_db > 0 && std::count_if(recent.begin(), recent.end(), is_rival) > 1;
        return locked.dbm < least_dbm || collides || (loss > 0 && chance->GetValue() < loss);
    }

    void DoReset() override {}
};

// ns-3.37 counts a missing CTS against the short retry limit, but looks only at the long one. So it would
// send RTS to a node that has left until the frame's lifetime ends, and report no failure before that.
struct RtsRetryLimit : ConstantRateWifiManager {
    static constexpr uint32_t SHORT_RETRY_LIMIT = 7;
    uint32_t failures = 0;

    static TypeId GetTypeId() {
        static TypeId id = TypeId("RtsRetryLimit").SetParent<ConstantRateWifiManager>().AddConstructor<RtsRetryLimit>();
        return id;
    }

    void DoReportRtsFailed(WifiRemoteStation*) override { failures++; }
    void DoReportRtsOk(WifiRemoteStation*, double, WifiMode, double) override { failures = 0; }
    void DoReportFinalRtsFailed(WifiRemoteStation*) override { failures = 0; }

    bool DoNeedRetransmission(WifiRemoteStation*, Ptr<const Packet>, bool normally) override {
        return normally && failures < SHORT_RETRY_LIMIT;
    }
};

inline std::string mode_name(uint32_t kbits_per_second) {
    return "DsssRate" + (kbits_per_second == 5500 ? "5_5" : std::to_string(kbits_per_second / 1000)) + "Mbps";
}

// Sends data at a fixed rate for each receiving station.
struct StationRates : RtsRetryLimit {
    WifiMode usual;
    std::map<Mac48Address, WifiMode> modes;

    static TypeId GetTypeId() {
        static TypeId id = TypeId("StationRates").SetParent<RtsRetryLimit>().AddConstructor<StationRates>();
        return id;
    }

    WifiTxVector DoGetDataTxVector(WifiRemoteStation* station, uint16_t) override {
        // The base class keeps its own version private. Under 802.11b, that of an RTS differs only in its mode.
        WifiTxVector vector = GetRtsTxVector(GetAddress(station));
        const auto own = modes.find(GetAddress(station));
        vector.SetMode(own == modes.end() ? usual : own->second);
        return vector;
    }
};

// ns-2 backs off before every frame, and ns-3 takes an idle channel at once. Relays need no time here, so
// those of a flood would always collide, and that of a unicast would always win the channel.
struct Backoff : Txop {
    static void before_frame(Txop* txop, Ptr<const WifiMpdu>) {
        // Both are protected, and so named through this class.
        const auto slots_left = &Backoff::GetBackoffSlots;
        const auto draw = &Backoff::GenerateBackoff;
        if (txop->GetAccessStatus(0) == NOT_REQUESTED && (txop->*slots_left)(0) == 0) (txop->*draw)(0);
    }
};

// The two-ray model, unless a topology or a script has the last word.
struct Links : PropagationLossModel {
    Ptr<TwoRayGroundPropagationLossModel> two_ray = CreateObject<TwoRayGroundPropagationLossModel>();
    std::map<std::pair<uint32_t, uint32_t>, bool> forced;
    std::vector<bool> is_off;
    std::vector<Ptr<Thresholds>> receivers;
    bool has_places = true;
    double sensed_dbm = 0, forced_dbm = 0;

    double dbm_at(double metres) const {
        auto here = CreateObject<ConstantPositionMobilityModel>(), there = CreateObject<ConstantPositionMobilityModel>();
        there->SetPosition({metres, 0, 0});
        return two_ray->CalcRxPower(TX_DBM, here, there);
    }

    double DoCalcRxPower(double tx_dbm, Ptr<MobilityModel> a, Ptr<MobilityModel> b) const override {
        const uint32_t from = static_cast<Place&>(*a).node, to = static_cast<Place&>(*b).node;
        const auto link = forced.find({from, to});
        if (is_off[from] || is_off[to] || (link == forced.end() ? !has_places : !link->second)) return SILENCE_DBM;
        const double dbm = link == forced.end() ? two_ray->CalcRxPower(tx_dbm, a, b) : forced_dbm;
        if (dbm >= sensed_dbm) receivers[to]->note_signal(dbm);
        return dbm;
    }

    int64_t DoAssignStreams(int64_t) override { return 0; }
};

struct Radios {
    NodeContainer nodes;
    NetDeviceContainer devices;
    std::vector<Ptr<Place>> places;
    Ptr<Links> links = CreateObject<Links>();

    explicit Radios(const Settings& settings) {
        nodes.Create(settings.nodes);
        links->two_ray->SetFrequency(FREQUENCY_HZ);
        links->two_ray->SetHeightAboveZ(ANTENNA_M);
        links->has_places = settings.has_places;
        links->is_off.resize(settings.nodes);
        // A hair less, so that a node at just that distance is within it.
        const double decoded_dbm = links->dbm_at(settings.range_m) - 1e-9;
        links->sensed_dbm = links->dbm_at(settings.carrier_sense_m) - 1e-9;
        links->forced_dbm = decoded_dbm + 10;
        install(settings, decoded_dbm);
        for (uint32_t node = 0; node < settings.nodes; node++) {
            places.push_back(CreateObject<Place>());
            places[node]->node = node;
            nodes.Get(node)->AggregateObject(places[node]);
            rates(node)->usual = WifiMode(mode_name(settings.kbits_per_second));

            auto receiver = CreateObject<Thresholds>();
            receiver->least_dbm = decoded_dbm, receiver->capture_db = settings.capture_db, receiver->loss = settings.loss;
            device(node)->GetPhy()->SetPostReceptionErrorModel(receiver);
            device(node)->GetPhy()->TraceConnectWithoutContext("PhyRxBegin", MakeCallback(&Thresholds::note_lock, receiver));
            links->receivers.push_back(receiver);

            Txop* txop = PeekPointer(device(node)->GetMac()->GetTxop());
            txop->GetWifiMacQueue()->TraceConnectWithoutContext("Enqueue", MakeBoundCallback(Backoff::before_frame, txop));
        }
    }

    Ptr<WifiNetDevice> device(uint32_t node) const { return StaticCast<WifiNetDevice>(devices.Get(node)); }
    Ptr<StationRates> rates(uint32_t node) const { return StaticCast<StationRates>(device(node)->GetRemoteStationManager()); }

  private:
    void install(const Settings& settings, double decoded_dbm) {
        auto channel = CreateObject<YansWifiChannel>();
        channel->SetPropagationLossModel(links);
        channel->SetPropagationDelayModel(CreateObject<ConstantSpeedPropagationDelayModel>());

        YansWifiPhyHelper phy;
        phy.SetChannel(channel);
        phy.Set("TxPowerStart", DoubleValue(TX_DBM));
        phy.Set("TxPowerEnd", DoubleValue(TX_DBM));
        phy.Set("RxSensitivity", DoubleValue(links->sensed_dbm - WIDTH_DB));
        phy.Set("CcaSensitivity", DoubleValue(links->sensed_dbm));
        phy.Set("CcaEdThreshold", DoubleValue(links->sensed_dbm));
        // The thresholds set the range, so noise stays far below them.
        phy.Set("RxNoiseFigure", DoubleValue(std::min(7.0, links->sensed_dbm + 85)));
        if (settings.capture_db < 0) {
            phy.SetPreambleDetectionModel("ns3::ThresholdPreambleDetectionModel", "MinimumRssi", DoubleValue(decoded_dbm));
        } else {
            // As in ns-2, a radio locks on to whatever it senses first.
            phy.DisablePreambleDetectionModel();
        }

        Config::SetDefault("ns3::WifiMacQueue::MaxSize", QueueSizeValue({PACKETS, settings.queue_packets}));
        if (settings.routing == Routing::Ours) Config::SetDefault("ns3::WifiMacQueue::MaxDelay", TimeValue(Days(30)));
        WifiHelper wifi;
        wifi.SetStandard(WIFI_STANDARD_80211b);
        wifi.SetRemoteStationManager(StationRates::GetTypeId().GetName(),
                                     "ControlMode", StringValue("DsssRate1Mbps"),
                                     "NonUnicastMode", StringValue("DsssRate1Mbps"),
                                     "RtsCtsThreshold", UintegerValue(settings.rts_above_bytes));
        WifiMacHelper mac;
        mac.SetType("ns3::AdhocWifiMac");
        devices = wifi.Install(phy, mac, nodes);
    }
};

// ns-3 numbers its devices from 1, in the last bytes of their addresses.
inline uint32_t node_with(const Address& mac) {
    uint8_t bytes[Address::MAX_SIZE];
    mac.CopyTo(bytes);
    return (bytes[4] << 8 | bytes[5]) - 1;
}

// With the lab's addresses, which are ns-3's but locally administered.
inline std::vector<uint8_t> ethernet_frame(const Packet& payload, const Address& to, const Address& from, uint16_t type) {
    auto frame = bytes_of(payload, 14);
    to.CopyTo(&frame[0]);
    from.CopyTo(&frame[6]);
    frame[0] |= 2, frame[6] |= 2, frame[12] = type >> 8, frame[13] = type;
    return frame;
}
