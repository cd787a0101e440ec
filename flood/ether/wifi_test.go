package ether

import (
	"fmt"
	"log/slog"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"github.com/mdlayher/wifi"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/nettest"
)

// A driver stands in for a radio, which test hosts lack. It lays its replies out
// as linux/nl80211.h documents them, and the library parses them.
type driver struct {
	link    int
	station net.HardwareAddr

	mu           sync.Mutex
	dBm          int8
	sent, failed uint32
	// failing is how many transmissions fail between polls. broken fails one poll.
	failing uint32
	broken  bool
}

func (d *driver) set(change func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	change()
}

func (d *driver) Interfaces() ([]*wifi.Interface, error) {
	e := netlink.NewAttributeEncoder()
	e.Uint32(unix.NL80211_ATTR_IFINDEX, uint32(d.link))
	e.Uint32(unix.NL80211_ATTR_IFTYPE, unix.NL80211_IFTYPE_ADHOC)
	reply, _ := e.Encode()
	return wifi.ParseInterfaces([]genetlink.Message{{Data: reply}})
}

func (d *driver) StationInfo(*wifi.Interface) ([]*wifi.StationInfo, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.broken {
		d.broken = false
		return nil, unix.EBUSY
	}
	d.sent, d.failed = d.sent+d.failing, d.failed+d.failing
	e := netlink.NewAttributeEncoder()
	e.Uint32(unix.NL80211_ATTR_IFINDEX, uint32(d.link))
	e.Bytes(unix.NL80211_ATTR_MAC, d.station)
	e.Nested(unix.NL80211_ATTR_STA_INFO, func(e *netlink.AttributeEncoder) error {
		e.Uint32(unix.NL80211_STA_INFO_CONNECTED_TIME, 60)
		e.Int8(unix.NL80211_STA_INFO_SIGNAL, d.dBm+3)
		e.Int8(unix.NL80211_STA_INFO_SIGNAL_AVG, d.dBm)
		e.Uint32(unix.NL80211_STA_INFO_TX_PACKETS, d.sent)
		e.Uint32(unix.NL80211_STA_INFO_TX_FAILED, d.failed)
		return nil
	})
	reply, _ := e.Encode()
	s, err := wifi.ParseStationInfo(reply)
	return []*wifi.StationInfo{s}, err
}

func (*driver) SetDeadline(time.Time) error { return nil }
func (*driver) Close() error                { return nil }

func TestRadio(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		veth(t, "a1", "b1", 1500)
		d := &driver{link: find(t, "a1").Attrs().Index, station: find(t, "b1").Attrs().HardwareAddr, dBm: -60, sent: 900, failed: 800}
		cfg := flood.Config{Name: "a", Hello: 300 * time.Millisecond, Radio: flood.DefaultRadio()}
		p, err := launch(cfg, slog.New(slog.DiscardHandler), func() (nl80211, error) { return d, nil })
		must(t, err)
		defer p.Close()
		a, b := &router{Port: p, t: t}, start(t, "b", "", "b1")
		a.runOn("a1")
		a.finds(0.75, flood.SourceRadio, false)
		if !a.Neighbors()[0].Shared || a.Counters().Drops > 0 {
			t.Errorf("%+v, %+v", a.Neighbors(), a.Counters())
		}

		d.set(func() { d.dBm, d.broken = -82, true })
		b.finds(0.2, flood.SourceNeighbor, true)

		d.set(func() { d.dBm, d.failing = -40, 20 })
		nettest.Eventually(t, patience, func() error {
			if n := a.Neighbors()[0]; n.Source != flood.SourceDrops || n.Quality > 0.1 {
				return fmt.Errorf("%+v", n)
			}
			return nil
		})
	})
}

func TestStationCounters(t *testing.T) {
	before := &wifi.StationInfo{Connected: time.Minute, TransmittedPackets: 100, TransmitFailed: 10}
	for name, c := range map[string]struct {
		now  wifi.StationInfo
		want flood.Station
	}{
		"no signal":  {wifi.StationInfo{Connected: time.Minute, TransmittedPackets: 130, TransmitFailed: 12}, flood.Station{Tried: 30, Failed: 2}},
		"no average": {wifi.StationInfo{Connected: time.Minute, Signal: -70, TransmittedPackets: 100, TransmitFailed: 10}, flood.Station{Measured: true, Signal: 0.5}},
		"reset":      {wifi.StationInfo{Connected: time.Minute, Signal: -100, TransmittedPackets: 5, TransmitFailed: 11}, flood.Station{Measured: true}},
		"joined":     {wifi.StationInfo{TransmittedPackets: 500, TransmitFailed: 400}, flood.Station{}},
	} {
		c.now.HardwareAddr = make(net.HardwareAddr, 6)
		if got := station(before, &c.now); got != c.want {
			t.Errorf("%s: %+v", name, got)
		}
	}
}

func TestLookingForRadiosOnThisKernelIsNoError(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		r := radios{dial: dialNL80211}
		defer r.hangUp()
		must(t, start(t, "a", "key").findRadios(&r))
	})
}
