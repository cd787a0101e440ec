package lab

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A Span is every link between the routers A and B, or only the one on A's
// Interface if that is given.
type Span struct{ A, B, Interface string }

// Cut sets A's end of each link down, so that B loses carrier. On a medium every
// cut is silent. It returns the links.
func (l *Lab) Cut(s Span) ([]Link, error) {
	if l.Medium != nil {
		return l.CutSilently(s)
	}
	return l.eachLink(s, func(p port) error {
		return l.at(p.near, func(h *netlink.Handle, e end) error { return h.LinkSetDown(device(e.index)) })
	})
}

// CutSilently makes each link lose every frame, while it keeps carrier and
// senders see no error. It returns the links.
func (l *Lab) CutSilently(s Span) ([]Link, error) {
	return l.eachLink(s, func(p port) error {
		if l.Medium != nil {
			return l.setRange(p, false)
		}
		return l.atBothEnds(p, silence)
	})
}

// Mend undoes both kinds of cut and a fade, and gives the static planes back the routes over
// each link that they lack. It returns the links.
func (l *Lab) Mend(s Span) ([]Link, error) {
	var mended []int
	links, err := l.eachLink(s, func(p port) error {
		mended = append(mended, p.link)
		if l.Medium != nil {
			return errors.Join(l.setRange(p, true), l.tellQuality(p, 1))
		}
		return errors.Join(l.atBothEnds(p, unsilence), l.atBothEnds(p, raise), l.tellQuality(p, 1))
	})
	if err != nil {
		return nil, err
	}
	return links, l.fillStatic(func(p port) bool { return slices.Contains(mended, p.link) })
}

func (l *Lab) eachLink(s Span, f func(port) error) ([]Link, error) {
	ports, err := l.between(s.A, s.B, s.Interface)
	if err != nil {
		return nil, err
	}
	var links []Link
	for _, p := range ports {
		if err := f(p); err != nil {
			return nil, err
		}
		links = append(links, l.Links[p.link])
	}
	return links, nil
}

// A silent cut is a tc filter on both hooks. Ingress alone would leave frames
// visible to sockets that take every protocol, and egress alone would let
// through those of sockets that bypass the queueing layer.
var hooks = [...]uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS}

const (
	filterPriority = 1
	filterHandle   = 7181
)

func silence(h *netlink.Handle, e end) error {
	clsact := &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: e.index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0),
	}}
	if err := h.QdiscAdd(clsact); err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("a silent cut needs the kernel's sch_ingress: %w", err)
	}
	// The program is classic BPF, which a user namespace may load. Its one
	// instruction steals the frame: a drop would be reported to the sender.
	program := make([]byte, unix.SizeofSockFilter)
	binary.NativeEndian.PutUint16(program, unix.BPF_RET|unix.BPF_K)
	binary.NativeEndian.PutUint32(program[4:], uint32(netlink.TC_ACT_STOLEN))
	options := nl.NewRtAttr(nl.TCA_OPTIONS, nil)
	options.AddRtAttr(nl.TCA_BPF_OPS_LEN, nl.Uint16Attr(1))
	options.AddRtAttr(nl.TCA_BPF_OPS, program)
	options.AddRtAttr(nl.TCA_BPF_FLAGS, nl.Uint32Attr(nl.TCA_BPF_FLAG_ACT_DIRECT))
	for _, hook := range hooks {
		req := filterRequest(unix.RTM_NEWTFILTER, unix.NLM_F_CREATE, e, hook)
		req.AddData(options)
		if _, err := req.Execute(unix.NETLINK_ROUTE, 0); err != nil {
			return fmt.Errorf("a silent cut needs the kernel's cls_bpf: %w", err)
		}
	}
	return nil
}

func unsilence(_ *netlink.Handle, e end) error {
	for _, hook := range hooks {
		_, err := filterRequest(unix.RTM_DELTFILTER, 0, e, hook).Execute(unix.NETLINK_ROUTE, 0)
		// These two say that there is no such filter, and no such hook.
		if err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.EINVAL) {
			return err
		}
	}
	return nil
}

func filterRequest(kind, flags int, e end, hook uint32) *nl.NetlinkRequest {
	everyProtocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	req := nl.NewNetlinkRequest(kind, flags|unix.NLM_F_ACK)
	req.AddData(&nl.TcMsg{Ifindex: int32(e.index), Parent: hook, Handle: filterHandle, Info: netlink.MakeHandle(filterPriority, everyProtocol)})
	req.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated("bpf")))
	return req
}
