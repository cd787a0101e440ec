// Package probe measures loss between two routers of a lab with a steady stream
// of numbered UDP packets.
package probe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

const (
	maxRate    = 100_000
	maxPackets = 10_000_000
	// warmUp is the number of the packets that are sent before counting starts.
	warmUp = ^uint64(0)
	// linger is how long missing packets are waited for at the end.
	linger = 200 * time.Millisecond
)

// Options shape a stream. The zero value is IPv4, at 1,000 packets a second, for
// two minutes at most.
type Options struct {
	Family lab.Family
	// Rate is in packets a second.
	Rate int
	// Limit is the number of packets after which the stream ends by itself.
	Limit int
	// Dst is an address that the receiving router has; by default, its own in Family.
	Dst netip.Addr
	// Port is the destination port; by default, any that is free.
	Port uint16
	// Size pads each datagram's payload to that many bytes.
	Size int
	// Unbound leaves the choice of the source address to the sender's kernel.
	Unbound bool
	// Cold counts from the first packet, without waiting for one to arrive.
	Cold bool
	// Paced sends each packet on time, from a thread of its own, and not in bursts.
	Paced bool
	// Watch names a router at which the packets are counted as they enter.
	Watch string
}

// A Result is what became of a stream.
type Result struct {
	// Sent includes packets that the sender's kernel refused for want of a route.
	Sent, Lost int
	// LongestGap runs from the sending of a lost packet to the sending of the next
	// that arrived, or to the end. It is 0 without loss, however the sender stalls.
	LongestGap time.Duration
	// Downtime sums the outages. Each runs from the last packet that arrived before it
	// to the first after it, or to the end.
	Downtime time.Duration
	// Seen counts the packets that entered the watched router, and Bypassed those
	// that arrived without doing so. Both are 0 if none is watched.
	Seen, Bypassed int
}

func (r Result) String() string {
	return fmt.Sprintf("%d sent, %d lost, longest gap %v", r.Sent, r.Lost, r.LongestGap)
}

// A Probe is a running stream. It must be stopped.
type Probe struct {
	// sent counts packets, and newest is one more than the highest number received.
	sent, newest atomic.Int64
	// unbroken is the first number of the run of arrivals that ends with the newest.
	unbroken atomic.Int64
	stop     func()
	done     chan struct{}

	// The rest belongs to run until done is closed.
	sockets *sockets
	packets []packet
	arrived int
	result  Result
	err     error
}

type packet struct {
	sentAt        time.Duration
	arrived, seen bool
}

// Start begins a stream from one router's address to another's. Unless it is cold,
// counting starts once a packet has arrived, which Start waits for until ctx ends.
func Start(ctx context.Context, l *lab.Lab, from, to string, o Options) (*Probe, error) {
	o.Rate = cmp.Or(o.Rate, 1000)
	o.Limit = cmp.Or(o.Limit, min(120*o.Rate, maxPackets))
	if o.Rate < 1 || o.Rate > maxRate || o.Limit < 1 || o.Limit > maxPackets {
		return nil, fmt.Errorf("a probe sends 1 to %d packets, at 1 to %d a second", maxPackets, maxRate)
	}
	s, err := open(l, from, to, o)
	if err != nil {
		return nil, err
	}
	err = lab.Await(ctx, func() error {
		if o.Cold {
			return nil
		}
		s.send(warmUp)
		silence := fmt.Errorf("no packet from %s has reached %s", from, to)
		err := s.drain(func(uint64) { silence = nil })
		return cmp.Or(err, silence)
	})
	if err != nil {
		s.close()
		return nil, err
	}
	stop := make(chan struct{})
	p := &Probe{sockets: s, stop: sync.OnceFunc(func() { close(stop) }), done: make(chan struct{})}
	go func() {
		defer close(p.done)
		defer s.close()
		p.err = p.run(o, stop)
	}()
	return p, nil
}

// Flowing waits until a packet arrives that is sent at least n packets from now.
// Called after a fault, it makes sure that the result covers the recovery.
func (p *Probe) Flowing(ctx context.Context, n int) error {
	target := p.sent.Load() + int64(max(n, 1))
	return lab.Await(ctx, func() error {
		if p.newest.Load() < target {
			return errors.New("the probe's packets are not arriving")
		}
		return nil
	})
}

// Steady waits until n packets in a row have arrived, of which the last has at least
// the number from+n.
func (p *Probe) Steady(ctx context.Context, from, n int) error {
	return lab.Await(ctx, func() error {
		if p.newest.Load()-max(p.unbroken.Load(), int64(from)) < int64(n) {
			return errors.New("the probe's packets are not all arriving")
		}
		return nil
	})
}

// Sent returns the number of packets sent so far.
func (p *Probe) Sent() int { return int(p.sent.Load()) }

// Stop ends the stream, waits for the packets in flight and returns the result.
// It may be called again.
func (p *Probe) Stop() (Result, error) {
	p.stop()
	<-p.done
	return p.result, p.err
}

// run both sends and receives. It empties the receiver after every packet, so
// that no stall of this process can overflow a socket's buffer.
func (p *Probe) run(o Options, stop <-chan struct{}) error {
	interval := time.Second / time.Duration(o.Rate)
	if o.Paced {
		takeThread()
	}
	start := time.Now()
	for running := true; running && len(p.packets) < o.Limit; {
		for due := min(o.Limit, 1+int(time.Since(start)/interval)); len(p.packets) < due; {
			p.packets = append(p.packets, packet{sentAt: time.Since(start)})
			p.sockets.send(uint64(p.sent.Add(1) - 1))
			if err := p.collect(); err != nil {
				return err
			}
		}
		if wait := time.Duration(len(p.packets))*interval - time.Since(start); o.Paced {
			sleep(wait)
		} else {
			time.Sleep(wait)
		}
		select {
		case <-stop:
			running = false
		default:
		}
	}
	end := time.Since(start)
	// Counting the pauses, not the time, keeps a stall from using up the wait.
	const pause = 5 * time.Millisecond
	for i := 0; i < int(linger/pause) && p.arrived < len(p.packets); i++ {
		time.Sleep(pause)
		if err := p.collect(); err != nil {
			return err
		}
	}
	p.result = summarise(p.packets, end)
	for _, packet := range p.packets {
		if packet.seen {
			p.result.Seen++
		} else if packet.arrived && o.Watch != "" {
			p.result.Bypassed++
		}
	}
	return nil
}

// collect reads the tap last, so that it has seen whatever has arrived by way of it.
func (p *Probe) collect() error {
	if err := p.sockets.drain(p.receive); err != nil || p.sockets.tap == nil {
		return err
	}
	return p.sockets.tap.drain(func(number uint64) {
		if number < uint64(len(p.packets)) {
			p.packets[number].seen = true
		}
	})
}

func (p *Probe) receive(number uint64) {
	if number < uint64(len(p.packets)) && !p.packets[number].arrived {
		p.packets[number].arrived = true
		p.arrived++
		if int64(number) > p.newest.Load() {
			p.unbroken.Store(int64(number))
		}
		p.newest.Store(max(p.newest.Load(), int64(number)+1))
	}
}

func summarise(packets []packet, end time.Duration) Result {
	r := Result{Sent: len(packets)}
	nextArrival := end
	for i := len(packets) - 1; i >= 0; i-- {
		if p := packets[i]; p.arrived {
			if i+1 < len(packets) && !packets[i+1].arrived {
				r.Downtime += nextArrival - p.sentAt
			}
			nextArrival = p.sentAt
		} else {
			r.Lost++
			r.LongestGap = max(r.LongestGap, nextArrival-p.sentAt)
		}
	}
	if len(packets) > 0 {
		r.Downtime += nextArrival - packets[0].sentAt
	}
	return r
}
