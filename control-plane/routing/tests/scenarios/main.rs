//! Scenario tests of whole routers, on a virtual clock.

mod announcers;
mod aodv;
mod crowded;
mod dir;
mod discovery;
mod dsr;
mod ecmf;
mod edge;
mod faults;
mod forgetting;
mod inspect;
mod keys;
mod lans;
mod links;
mod lossy;
mod mraodv;
mod multicast;
mod net;
mod paper;
mod paths;
mod radio;
mod rates;
mod restarts;
mod salvage;
mod town;
mod weak;
