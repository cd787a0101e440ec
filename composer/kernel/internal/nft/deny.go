package nft

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/netif"
)

const (
	// minSet is the fewest denials of one shape that are worth a set.
	minSet = 8
	// chainRules bounds a chain, which the kernel compiles anew at each transaction.
	chainRules = 512
	// batchElements fills about 32 kB at most, and counts as half a transaction.
	batchElements = 512
)

// Exempt holds the destinations that no denial covers: loopback, link-local,
// multicast and limited broadcast.
var Exempt = [...]netip.Prefix{
	netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("169.254.0.0/16"),
	netip.MustParsePrefix("224.0.0.0/4"), netip.MustParsePrefix("255.255.255.255/32"),
	netip.MustParsePrefix("::1/128"), netip.MustParsePrefix("fe80::/10"), netip.MustParsePrefix("ff00::/8"),
}

// Denials are the packets to drop.
type Denials struct {
	// Matches are distinct. A port range that ends at 65535 covers port 0 too.
	Matches []headerspace.Match
	// Forwarded has every forwarded packet checked. Otherwise those that a rule can
	// name are left to the rules.
	Forwarded bool
	// Controllers holds the addresses that a switch may dial on its own router.
	Controllers []netip.AddrPort
}

// write adds a generation whose names end in suffix.
func (d *Denials) write(s *session, suffix string) error {
	var (
		shapes  []shape
		members = map[shape][]headerspace.Match{}
		edge    bool
	)
	for _, m := range d.Matches {
		sh := shapeOf(m)
		if members[sh] == nil {
			shapes = append(shapes, sh)
		}
		members[sh] = append(members[sh], m)
		edge = edge || m.DPort.Last == math.MaxUint16 || m.SPort.Last == math.MaxUint16
	}

	top := s.addChain(&nftables.Chain{Name: "deny" + suffix})
	exempt(s, top)
	var part *nftables.Chain
	rules := 0
	drop := func(exprs []expr.Any) {
		if rules%chainRules == 0 {
			part = s.addChain(&nftables.Chain{Name: fmt.Sprint("deny", rules/chainRules, suffix)})
			s.addRule(top, &expr.Verdict{Kind: expr.VerdictJump, Chain: part.Name})
		}
		rules++
		s.addRule(part, append(exprs, &expr.Verdict{Kind: expr.VerdictDrop})...)
	}
	for i, sh := range shapes {
		if s.err != nil {
			return s.err
		}
		if len(members[sh]) >= minSet {
			set := addSet(s, fmt.Sprint("denied", i, suffix), sh, members[sh])
			drop(append(sh.conditions(), lookUp(sh.key(members[sh][0]), set)...))
			continue
		}
		for _, m := range members[sh] {
			exprs := sh.conditions()
			for _, f := range sh.key(m) {
				exprs = append(exprs, f.equals()...)
			}
			drop(exprs)
		}
	}

	hook := func(name string, at *nftables.ChainHook) *nftables.Chain {
		return s.addChain(&nftables.Chain{Name: name + suffix, Type: nftables.ChainTypeFilter, Hooknum: at, Priority: nftables.ChainPriorityFilter})
	}
	jump := &expr.Verdict{Kind: expr.VerdictJump, Chain: top.Name}
	input, output := hook("input", nftables.ChainHookInput), hook("output", nftables.ChainHookOutput)
	d.exemptControl(s, input, expr.MetaKeyIIFNAME)
	d.exemptControl(s, output, expr.MetaKeyOIFNAME)
	s.addRule(input, jump)
	s.addRule(output, jump)
	if edge || d.Forwarded {
		forward := hook("forward", nftables.ChainHookForward)
		if !d.Forwarded {
			nameable := headerspace.Ports{First: 1, Last: math.MaxUint16 - 1}
			s.addRule(forward, slices.Concat(inRange(offsetDPort, nameable), inRange(offsetSPort, nameable), accept())...)
		}
		s.addRule(forward, jump)
	}
	return s.commit()
}

// exemptControl accepts the control channels of the bundled switches, which are no
// traffic of the network's and are routed by none of our rules.
func (d *Denials) exemptControl(s *session, c *nftables.Chain, device expr.MetaKey) {
	on := func(name string) []expr.Any {
		return []expr.Any{&expr.Meta{Register: register, Key: device}, &expr.Cmp{Register: register, Op: expr.CmpOpEq, Data: []byte(name)}}
	}
	s.addRule(c, append(on(netif.ControlPrefix), accept()...)...)
	for _, to := range d.Controllers {
		host := netip.PrefixFrom(to.Addr(), to.Addr().BitLen())
		for _, offset := range []uint32{offsetDPort, offsetSPort} {
			s.addRule(c, slices.Concat(on("lo\x00"), isFamily(to.Addr().Is4()), isProto(unix.IPPROTO_TCP),
				dstField(host).equals(), portField(offset, to.Port()).equals(), accept())...)
		}
	}
}

// exempt accepts the exempt destinations, and IPv6 neighbour discovery: like ARP it
// never leaves its link, and without it a denial would stop more than it names.
func exempt(s *session, c *nftables.Chain) {
	for _, p := range Exempt {
		s.addRule(c, slices.Concat(isFamily(p.Addr().Is4()), dstField(p).equals(), accept())...)
	}
	const offsetHopLimit, solicitation, advertisement = 7, 135, 136
	s.addRule(c, slices.Concat(isFamily(false), isProto(unix.IPPROTO_ICMPV6),
		field{base: expr.PayloadBaseNetworkHeader, offset: offsetHopLimit, value: []byte{math.MaxUint8}}.equals(),
		[]expr.Any{
			&expr.Payload{DestRegister: register, Base: expr.PayloadBaseTransportHeader, Len: 1},
			&expr.Range{Register: register, Op: expr.CmpOpEq, FromData: []byte{solicitation}, ToData: []byte{advertisement}},
		}, accept())...)
}

func addSet(s *session, name string, sh shape, members []headerspace.Match) *nftables.Set {
	var types []nftables.SetDatatype
	for _, f := range sh.key(members[0]) {
		types = append(types, f.kind)
	}
	set := &nftables.Set{Table: ours, Name: name, KeyType: types[0], Size: uint32(len(members))}
	if len(types) > 1 {
		set.KeyType = nftables.MustConcatSetType(types...)
	}
	s.reserve(1)
	s.err = cmp.Or(s.err, s.AddSet(set, nil))
	for chunk := range slices.Chunk(members, batchElements) {
		elements := make([]nftables.SetElement, len(chunk))
		for i, m := range chunk {
			elements[i].Key = concatenate(sh.key(m))
		}
		s.reserve(1 + len(chunk)*batchMessages/2/batchElements)
		s.err = cmp.Or(s.err, s.SetAddElements(set, elements))
	}
	return set
}
