package switchd

import (
	"context"
	"hash/crc32"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/cp/internal/datapath"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/internal/option"
	"github.com/magnalium/magnalium/internal/packetsock"
)

// A link is the sockets of one port. Those bound to one EtherType cost other
// packets nothing, so there is one for each that is wanted.
type link struct {
	index ident.IfIndex
	port  datapath.Port
	// own takes the frames of switches, and sends every frame.
	own *packetsock.Socket
	// control is nil without an in-band channel.
	control *packetsock.Socket
	traps   map[int]*packetsock.Socket
	// sample is nil unless the switch is sampling. It is read only at ticks, and what
	// does not fit in its buffer until then goes unseen.
	sample *packetsock.Socket
}

func (d *daemon) watchInterfaces(ctx context.Context, wasLocal bool) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	stop(netif.Watch(ctx, func(interfaces []netif.Interface) {
		if c, local := d.resolve(interfaces); d.tap != nil && (c.Address != d.self.Address || local != wasLocal) {
			stop(errRootChanged)
			return
		}
		d.setInterfaces(interfaces)
		if d.tap != nil {
			if err := d.tap.mend(interfaces); err != nil {
				stop(err)
			}
		}
	}))
	return context.Cause(ctx)
}

func (d *daemon) isPort(i netif.Interface) bool {
	// A feed could not name the others.
	nameable := ident.Check(i.Name) == nil && i.Name[0] != '#'
	return i.Ethernet && nameable && !strings.HasPrefix(i.Name, netif.ControlPrefix) &&
		option.Picks(d.Interfaces, i.Name)
}

// setInterfaces is the only writer of d.links, and is not called twice at once. It
// opens sockets outside the lock, since the kernel can take long over that.
func (d *daemon) setInterfaces(interfaces []netif.Interface) {
	links := map[openflow.PortNo]*link{}
	ports := map[openflow.PortNo]datapath.Port{}
	for _, i := range interfaces {
		if !d.isPort(i) || len(links) == inband.MaxPorts {
			continue
		}
		no := portNumber(i.Name, func(no openflow.PortNo) bool {
			return links[no] != nil || d.links[no] != nil && d.links[no].port.Name != i.Name
		})
		l := d.links[no]
		if l == nil || l.index != i.Index || l.own.Unbound() {
			var err error
			if l, err = d.openLink(i.Index); err != nil {
				d.Log.Warn("cannot use an interface", "interface", i.Name, "error", err)
				continue
			}
		}
		p := datapath.Port{No: no, Name: i.Name, MAC: openflow.MAC(i.MAC), Carrier: i.Up, Weight: uint32(option.LookUp(d.Weights, i.Name)), Speed: l.port.Speed}
		if capacity := option.LookUp(d.Capacities, i.Name); capacity != 0 {
			p.Speed = uint32(capacity / 1000)
		} else if p.Carrier && !l.port.Carrier {
			p.Speed = uint32(min(1000*uint64(linkSpeed(i.Name)), math.MaxUint32))
		}
		links[no], ports[no] = l, p
	}
	running := d.do(func(now time.Time) {
		for no, l := range d.links {
			if links[no] != l {
				d.closeLink(l)
			}
		}
		old := d.links
		d.links = links
		d.standIn.Store(new(slices.Collect(maps.Values(links))))
		var list []datapath.Port
		for _, no := range slices.Sorted(maps.Keys(links)) {
			l := links[no]
			if l.port, list = ports[no], append(list, ports[no]); old[no] != l {
				d.watch(no, l.own)
				d.watch(no, l.control)
				d.trap(l)
			}
		}
		d.dp.SetPorts(now, list)
	})
	if !running {
		for _, l := range links {
			d.closeLink(l)
		}
	}
}

// portNumber depends on the name alone, unless that number is taken, so that flows and
// catalogues stay right across restarts. ovs-ofctl takes no number from 0xff00 on.
func portNumber(name string, taken func(openflow.PortNo) bool) openflow.PortNo {
	const firstHashed, end = 1000, 0xff00
	if n, _ := strconv.Atoi(strings.TrimPrefix(name, "eth")); n > 0 && n < firstHashed && name == "eth"+strconv.Itoa(n) {
		return openflow.PortNo(n)
	}
	for hash := crc32.ChecksumIEEE([]byte(name)); ; hash++ {
		if no := openflow.PortNo(firstHashed + hash%(end-firstHashed)); !taken(no) {
			return no
		}
	}
}

func (d *daemon) openLink(index ident.IfIndex) (l *link, err error) {
	l = &link{index: index, traps: map[int]*packetsock.Socket{}}
	if l.own, err = packetsock.Listen(index, int(inband.EtherType), everyFrame); err != nil {
		return nil, err
	}
	if err = l.own.SetPromiscuous(); err == nil && d.self.InBand() {
		l.control, err = packetsock.Listen(index, unix.ETH_P_ALL, controlFilter(d.Controller))
	}
	if err != nil {
		l.own.Close()
		return nil, err
	}
	return l, nil
}

func (d *daemon) closeLink(l *link) {
	for _, s := range append(slices.Collect(maps.Values(l.traps)), l.own, l.control, l.sample) {
		if s != nil {
			// Closing waits for the reader, which may want the lock.
			d.workers.Go(s.Close)
		}
	}
}

func (d *daemon) watch(no openflow.PortNo, s *packetsock.Socket) {
	if s == nil {
		return
	}
	d.workers.Go(func() {
		s.Watch(func() (more bool) {
			d.do(func(now time.Time) { more = d.read(now, no, s) })
			return more
		})
	})
}

func (d *daemon) read(now time.Time, no openflow.PortNo, s *packetsock.Socket) (more bool) {
	return s.Read(d.buf, func(frame []byte) { d.dp.Receive(now, no, frame) })
}

// maxTraps is how many EtherTypes get sockets of their own, before one takes them all.
const maxTraps = 4

// updateTraps has the links take the frames that flows wait for.
func (d *daemon) updateTraps() {
	var wanted []int
	for _, t := range d.dp.EtherTypes() {
		if !slices.Contains(neverTrapped, t) {
			wanted = append(wanted, int(t))
		}
	}
	if len(wanted) > maxTraps || slices.Contains(wanted, 0) {
		wanted = []int{unix.ETH_P_ALL}
	}
	if !slices.Equal(wanted, d.trapped) || d.sampling != d.dp.Sampling() {
		d.trapped, d.sampling = wanted, d.dp.Sampling()
		for _, l := range d.links {
			d.trap(l)
		}
	}
}

func (d *daemon) trap(l *link) {
	if d.sampling && l.sample == nil {
		var err error
		if l.sample, err = packetsock.Listen(l.index, unix.ETH_P_ALL, everyStart); err != nil {
			d.Log.Warn("cannot watch the traffic for idle timeouts", "interface", l.port.Name, "error", err)
		} else {
			l.sample.SeeOutgoing()
		}
	} else if !d.sampling && l.sample != nil {
		d.workers.Go(l.sample.Close)
		l.sample = nil
	}
	for t, s := range l.traps {
		if !slices.Contains(d.trapped, t) {
			delete(l.traps, t)
			d.workers.Go(s.Close)
		}
	}
	for _, t := range d.trapped {
		if l.traps[t] != nil {
			continue
		}
		s, err := packetsock.Listen(l.index, t, trapFilter())
		if err != nil {
			d.Log.Warn("cannot take the frames that flows ask for", "interface", l.port.Name, "error", err)
			continue
		}
		l.traps[t] = s
		d.watch(l.port.No, s)
	}
}
