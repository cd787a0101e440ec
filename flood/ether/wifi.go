package ether

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/mdlayher/wifi"

	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
)

const (
	pollRadios = 250 * time.Millisecond
	radioWait  = time.Second
	// Quality rises in a straight line between these signals, in dBm.
	uselessSignal, fullSignal = -90, -50
)

// nl80211 is the part of [wifi.Client] that is used.
type nl80211 interface {
	Interfaces() ([]*wifi.Interface, error)
	StationInfo(*wifi.Interface) ([]*wifi.StationInfo, error)
	SetDeadline(time.Time) error
	Close() error
}

func dialNL80211() (nl80211, error) { return wifi.New() }

type stationKey struct {
	link ident.IfIndex
	mac  netif.MAC
}

// radios reads the stations of our wireless interfaces.
type radios struct {
	dial   func() (nl80211, error)
	client nl80211
	ours   []*wifi.Interface
	// last holds the counters of the last poll.
	last map[stationKey]*wifi.StationInfo
}

// watchRadios looks for radios whenever an interface is new, and polls them while
// there are any, until ctx ends.
func (p *Port) watchRadios(ctx context.Context, dial func() (nl80211, error)) {
	r := radios{dial: dial}
	defer r.hangUp()
	var poll <-chan time.Time
	failed := false
	for {
		var err error
		look := failed
		select {
		case <-ctx.Done():
			return
		case <-p.newLinks:
			look = true
		case <-poll:
		}
		if look {
			err = p.findRadios(&r)
		}
		if err == nil {
			err = p.readRadios(&r)
		}
		if err != nil && !failed {
			p.log.Warn("cannot read the radios; will keep trying", "error", err)
		}
		switch failed = err != nil; {
		case failed:
			r.hangUp() // A reply that comes late must not be taken for the next.
			poll = time.After(reopenAfter)
		case len(r.ours) > 0:
			poll = time.After(pollRadios)
		default:
			r.hangUp()
			poll = nil
		}
	}
}

func (r *radios) hangUp() {
	if r.client != nil {
		_ = r.client.Close()
	}
	r.client, r.ours = nil, nil
}

func (p *Port) findRadios(r *radios) error {
	if r.client == nil {
		client, err := r.dial()
		if errors.Is(err, os.ErrNotExist) || errors.Is(err, errors.ErrUnsupported) {
			return nil // The kernel has no nl80211, and so no radio.
		} else if err != nil {
			return err
		}
		r.client = client
	}
	_ = r.client.SetDeadline(time.Now().Add(radioWait))
	all, err := r.client.Interfaces()
	if err != nil {
		return err
	}
	p.do(func(time.Time) {
		var wireless []ident.IfIndex
		r.ours = nil
		for _, w := range all {
			if _, ours := p.sockets[ident.IfIndex(w.Index)]; ours {
				r.ours, wireless = append(r.ours, w), append(wireless, ident.IfIndex(w.Index))
			}
		}
		p.node.SetWireless(wireless)
	})
	return nil
}

func (p *Port) readRadios(r *radios) error {
	seen := map[stationKey]*wifi.StationInfo{}
	for _, w := range r.ours {
		_ = r.client.SetDeadline(time.Now().Add(radioWait))
		stations, err := r.client.StationInfo(w)
		if err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
		stations = slices.DeleteFunc(stations, func(s *wifi.StationInfo) bool { return len(s.HardwareAddr) != len(netif.MAC{}) })
		p.do(func(now time.Time) {
			for _, s := range stations {
				key := stationKey{ident.IfIndex(w.Index), netif.MAC(s.HardwareAddr)}
				seen[key] = s
				p.node.ReportStation(now, key.link, station(r.last[key], s))
			}
		})
	}
	r.last = seen
	return nil
}

// station describes what has happened between two polls. The first may be nil.
func station(before, now *wifi.StationInfo) flood.Station {
	s := flood.Station{MAC: netif.MAC(now.HardwareAddr)}
	dBm := cmp.Or(now.SignalAverage, now.Signal)
	// A driver that measures nothing leaves both out.
	if s.Measured = dBm < 0; s.Measured {
		s.Signal = min(max(float64(dBm-uselessSignal)/(fullSignal-uselessSignal), 0), 1)
	}
	if before != nil && now.Connected >= before.Connected {
		// The counters have 32 bits. One that goes back was reset.
		tried, failed := int32(now.TransmittedPackets-before.TransmittedPackets), int32(now.TransmitFailed-before.TransmitFailed)
		if tried >= 0 && failed >= 0 {
			s.Tried, s.Failed = uint32(tried), uint32(failed)
		}
	}
	return s
}
