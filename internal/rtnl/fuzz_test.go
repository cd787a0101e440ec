package rtnl

import (
	"net/netip"
	"reflect"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/headerspace"
)

func FuzzSplit(f *testing.F) {
	m := append(appendHeader(nil, unix.NLMSG_ERROR, unix.NLM_F_ACK_TLVS|unix.NLM_F_CAPPED, 1), make([]byte, unix.SizeofNlMsgerr)...)
	native.PutUint32(m[unix.SizeofNlMsghdr:], ^uint32(21))
	m = appendAttr(m, unix.NLMSGERR_ATTR_MSG, []byte("no\x00"))
	finish(m)
	f.Add(append(m, m...))
	f.Add(m[:20])
	f.Fuzz(func(t *testing.T, b []byte) {
		total := 0
		_ = split(b, func(m Message) {
			total += unix.SizeofNlMsghdr + len(m.Body)
			if err := outcome(m); err != nil && err.Error() == "" {
				t.Error("an error has no text")
			}
		})
		if total > len(b) {
			t.Errorf("%d bytes of messages came from %d", total, len(b))
		}
	})
}

func FuzzParseRoute(f *testing.F) {
	gateway := netip.MustParseAddr("fe80::1")
	v4 := Route{Dst: netip.MustParsePrefix("10.36.149.229/6"), Table: 7181, Hops: []Hop{{IfIndex: 2, Gateway: gateway}}}
	v6 := Route{Dst: netip.MustParsePrefix("fd00::/64"), Src: netip.MustParsePrefix("fd01::/64"), Metric: 5, Object: 3}
	f.Add(appendRoute(nil, &v4, 0))
	f.Add(appendRoute(nil, &v6, 0))
	hop := appendAddr(native.AppendUint32(append(native.AppendUint16(nil, 28), 0, 0), 2), unix.RTA_GATEWAY, gateway)
	f.Add(appendAttr(appendRoute(nil, &v6, 0), unix.RTA_MULTIPATH, append(hop, hop...)))
	f.Fuzz(func(t *testing.T, b []byte) {
		r, err := ParseRoute(b)
		if err != nil {
			return
		}
		if !r.Dst.IsValid() || r.Dst != r.Dst.Masked() {
			t.Fatalf("destination %v", r.Dst)
		}
		again, err := ParseRoute(appendRoute(nil, &r, 0))
		r.Hops, again.Hops, r.Encap = nil, nil, false
		if err != nil || !reflect.DeepEqual(r, again) {
			t.Errorf("%+v came back as %+v, %v", r, again, err)
		}
	})
}

func FuzzParseRule(f *testing.F) {
	b := appendRule(nil, Rule{Family: IPv4, Protocol: 181, Priority: 7, Table: 718100, Selector: headerspace.Selector{
		Src: netip.MustParsePrefix("10.0.0.0/8"), Proto: headerspace.TCP, DPort: headerspace.Ports{First: 1, Last: 9},
	}})
	f.Add(b)
	f.Add(appendUint32(b, unix.FRA_FWMARK, 1))
	f.Fuzz(func(t *testing.T, b []byte) {
		if r, err := ParseRule(b); err == nil {
			if again, err := ParseRule(appendRule(nil, r)); err != nil || again != r {
				t.Errorf("%+v came back as %+v, %v", r, again, err)
			}
		}
	})
}

func FuzzParseLink(f *testing.F) {
	f.Add(appendUint32(appendAttr(make([]byte, unix.SizeofIfInfomsg), unix.IFLA_IFNAME, []byte("eth0\x00")), unix.IFLA_MTU, 1500))
	f.Fuzz(func(t *testing.T, b []byte) {
		if l, err := ParseLink(b); err == nil && (l.Carrier && !l.Up || !l.Ethernet && l.MAC != [6]byte{}) {
			t.Errorf("%+v contradicts itself", l)
		}
	})
}

func FuzzParseAddr(f *testing.F) {
	f.Add(appendAddr([]byte{unix.AF_INET, 24, 0, 0, 1, 0, 0, 0}, unix.IFA_LOCAL, netip.MustParseAddr("10.0.0.1")))
	f.Fuzz(func(t *testing.T, b []byte) {
		if a, err := ParseAddr(b); err == nil && !a.Prefix.IsValid() {
			t.Errorf("%+v has no address", a)
		}
	})
}

func FuzzParseObject(f *testing.F) {
	f.Add(appendAttr(appendUint32(make([]byte, sizeofObjectHeader), unix.NHA_ID, 1), unix.NHA_GROUP, make([]byte, 16)))
	f.Fuzz(func(t *testing.T, b []byte) {
		if o, err := ParseObject(b); err == nil && len(o.Group)*sizeofGroupMember > len(b) {
			t.Errorf("%d members came from %d bytes", len(o.Group), len(b))
		}
	})
}
