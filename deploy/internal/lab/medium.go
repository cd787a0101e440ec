package lab

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/namespace"
)

const (
	// radio is each router's one interface on a medium.
	radio = "eth1"
	// A medium queues for this long at its rate, or this many bytes if that is more.
	mediumDelay, mediumQueue = 0.1, 8 << 10

	channelIndex, channelOut = firstIfIndex - 1, "channel-out"
	register                 = 1

	minRate, maxRate = 1_000, 10_000_000_000
)

// A Medium is one channel that all routers share. A link of the plan then says
// only that its two routers are in range of each other.
type Medium struct {
	// Netns holds the far end of every router's interface.
	Netns string `json:"netns"`
	// Loss is the share of frames that each receiver misses.
	Loss float64 `json:"loss"`
	// Rate is for all senders together, and 0 is no limit.
	Rate BitRate `json:"bits_per_second,omitempty"`
}

// A BitRate counts bits a second.
type BitRate uint64

// ParseBitRate reads a rate as tc writes it, such as 64kbit.
func ParseBitRate(text string) (BitRate, error) {
	number, unit := strings.TrimSuffix(strings.TrimSuffix(strings.ToLower(text), "/s"), "bit"), 1.0
	if i := strings.IndexAny(number, "kmg"); i > 0 && i == len(number)-1 {
		number, unit = number[:i], math.Pow(1000, float64(1+strings.IndexByte("kmg", number[i])))
	}
	n, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if n *= unit; err != nil || !(n >= minRate && n <= maxRate) {
		return 0, fmt.Errorf("%q is not a rate from 1kbit to 10gbit, such as 64kbit", text)
	}
	return BitRate(n), nil
}

// share puts the plan's routers on a medium.
func (p *Plan) share(m Medium) error {
	if !(m.Loss >= 0 && m.Loss < 1) {
		return fmt.Errorf("a loss of %v is not a share from 0 to below 1, such as 0.3", m.Loss)
	}
	for _, plane := range p.Planes {
		if plane.filler() != olsr && !plane.isStatic() {
			return fmt.Errorf("the lab sets the plane %s up for point-to-point links only: on a medium, choose from olsr, static and backup", plane.Name)
		}
	}
	m.Netns = p.Name + ".medium"
	p.Medium = &m
	var inRange []Link
	for i, l := range p.graph().Links {
		link := p.Links[i]
		link.AIf, link.AAddress, link.BIf, link.BAddress = radio, radioAddress(l.A), radio, radioAddress(l.B)
		parallel := func(k Link) bool { return k.A == link.A && k.B == link.B || k.A == link.B && k.B == link.A }
		if !slices.ContainsFunc(inRange, parallel) {
			inRange = append(inRange, link)
		}
	}
	p.Links = inRange
	return nil
}

func radioAddress(router int) netip.Addr { return nth(linkNet, router+1) }

// radioIndex is the index of the interface with that address. Its peer has the next.
func radioIndex(a netip.Addr) int {
	return firstIfIndex + 2*int(binary.BigEndian.Uint16(a.AsSlice()[2:]))
}

// aerial is the end of a router's interface that lies in the medium.
func aerial(e end) end { return end{name: fmt.Sprint("air", e.index), index: e.index + 1} }

var air = &nftables.Table{Name: "medium", Family: nftables.TableFamilyNetdev}

// reach is the chain that copies the frames of a port's near end to its far end.
func reach(p port) *nftables.Chain {
	return &nftables.Chain{Table: air, Name: fmt.Sprintf("%d-%d", p.near.index, p.far.index)}
}

// buildMedium has no bridge, which would learn addresses and shield routers from
// frames that a radio hears. Each frame is copied to every router in range.
func (l *Lab) buildMedium() error {
	if err := namespace.Create(l.Medium.Netns, l.owner); err != nil {
		return err
	}
	ns, err := namespace.Open(l.Medium.Netns)
	if err != nil {
		return err
	}
	defer ns.Close()
	var radios []end
	for i, r := range l.Routers {
		e := end{router: r.Name, name: radio, index: radioIndex(radioAddress(i)), address: netip.PrefixFrom(radioAddress(i), linkNet.Bits())}
		if err := errors.Join(l.addVeth(e, aerial(e), ns), l.at(e, raise)); err != nil {
			return err
		}
		radios = append(radios, e)
	}
	return ns.Do(func() error {
		// The medium itself must say nothing.
		if err := setIPv6([2]string{"all/disable_ipv6", "1"}); err != nil {
			return err
		}
		h, err := netlink.NewHandle(unix.NETLINK_ROUTE)
		if err != nil {
			return err
		}
		defer h.Close()
		if err := l.Medium.addChannel(h); err != nil {
			return fmt.Errorf("making the medium's channel: %w", err)
		}
		for _, e := range radios {
			if err := errors.Join(l.Medium.transmit(e, l.ports(e.router)), h.LinkSetUp(device(aerial(e).index))); err != nil {
				return fmt.Errorf("a medium needs the kernel's nft_dup_netdev and nft_numgen: %w", err)
			}
		}
		return nil
	})
}

// addChannel makes the veth pair that every frame crosses, and so shares its rate.
func (m *Medium) addChannel(h *netlink.Handle) error {
	in := &netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "channel-in", Index: channelIndex, Flags: net.FlagUp}, PeerName: channelOut}
	if err := h.LinkAdd(in); err != nil {
		return err
	}
	if err := h.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: channelOut}}); err != nil || m.Rate == 0 {
		return err
	}
	const frame = 1600
	bytes := uint64(m.Rate / 8)
	return h.QdiscAdd(&netlink.Tbf{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: channelIndex, Parent: netlink.HANDLE_ROOT},
		Rate:       bytes, Buffer: netlink.Xmittime(bytes, uint32(max(frame, bytes/100))), Limit: uint32(max(mediumQueue, mediumDelay*float64(bytes))),
	})
}

// transmit marks what one router sends, puts it into the channel, and on its way out
// passes it to the chain of each of the router's ports.
func (m *Medium) transmit(e end, ports []port) error {
	c := new(nftables.Conn)
	c.AddTable(air)
	arrivals := func(device string) *nftables.Chain {
		return c.AddChain(&nftables.Chain{
			Table: air, Name: device, Device: device, Type: nftables.ChainTypeFilter,
			Hooknum: nftables.ChainHookIngress, Priority: nftables.ChainPriorityFilter, Policy: new(nftables.ChainPolicyDrop),
		})
	}
	mark := binary.NativeEndian.AppendUint32(nil, uint32(e.index))
	c.AddRule(&nftables.Rule{Table: air, Chain: arrivals(aerial(e).name), Exprs: append([]expr.Any{
		&expr.Immediate{Register: register, Data: mark},
		&expr.Meta{Register: register, Key: expr.MetaKeyMARK, SourceRegister: true},
	}, copyTo(channelIndex)...)})
	out := arrivals(channelOut)
	for _, p := range ports {
		m.carry(c, c.AddChain(reach(p)), p)
		c.AddRule(&nftables.Rule{Table: air, Chain: out, Exprs: []expr.Any{
			&expr.Meta{Register: register, Key: expr.MetaKeyMARK},
			&expr.Cmp{Register: register, Op: expr.CmpOpEq, Data: mark},
			&expr.Verdict{Kind: expr.VerdictJump, Chain: reach(p).Name},
		}})
		// A batch of many rules overflows the socket with its answers.
		if err := c.Flush(); err != nil {
			return err
		}
	}
	return c.Flush()
}

func copyTo(index int) []expr.Any {
	return []expr.Any{
		&expr.Immediate{Register: register, Data: binary.NativeEndian.AppendUint32(nil, uint32(index))},
		&expr.Dup{RegDev: register, IsRegDevSet: true},
	}
}

func (m *Medium) carry(c *nftables.Conn, chain *nftables.Chain, p port) {
	// A comparison goes byte by byte, so the draw is turned to network order first.
	const draws = 1_000_000
	c.AddRule(&nftables.Rule{Table: air, Chain: chain, Exprs: append([]expr.Any{
		&expr.Numgen{Register: register, Type: unix.NFT_NG_RANDOM, Modulus: draws},
		&expr.Byteorder{SourceRegister: register, DestRegister: register, Op: expr.ByteorderHton, Len: 4, Size: 4},
		&expr.Cmp{Register: register, Op: expr.CmpOpGte, Data: binary.BigEndian.AppendUint32(nil, uint32(m.Loss*draws))},
	}, copyTo(aerial(p.far).index)...)})
}

// setRange moves the two routers of a port into range of each other, or out of it.
func (l *Lab) setRange(p port, within bool) error {
	ns, err := namespace.Open(l.Medium.Netns)
	if err != nil {
		return err
	}
	defer ns.Close()
	c := &nftables.Conn{NetNS: ns.FD()}
	for _, way := range []port{p, p.reverse()} {
		if c.FlushChain(reach(way)); within {
			l.Medium.carry(c, reach(way), way)
		}
	}
	return c.Flush()
}
