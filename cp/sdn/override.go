package sdn

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// overridePriority is above all of the controller's flows.
const overridePriority = 0xffff

// Override has the switch at the other end of a new connection send dst out of the
// port with that name, or drop it if the name is empty. It stands for a controller's
// bug in drills, and lasts until Restore.
func Override(conn io.ReadWriter, dst netip.Prefix, port string) error {
	c := newExchange(conn)
	var actions []openflow.Action
	if port != "" {
		replies, err := c.ask(openflow.PortDescRequest{})
		if err != nil {
			return err
		}
		for _, reply := range replies {
			list, _ := reply.(openflow.PortDescReply)
			if i := slices.IndexFunc(list.Ports, func(p openflow.Port) bool { return p.Name == port }); i >= 0 {
				actions = append(actions, openflow.Output{Port: list.Ports[i].No})
			}
		}
		if actions == nil {
			return fmt.Errorf("the switch has no port %q", port)
		}
	}
	_, err := c.ask(openflow.NewFlowMod(openflow.FlowAdd, overridePriority, destination(dst), actions...))
	return err
}

// Restore undoes Override.
func Restore(conn io.ReadWriter, dst netip.Prefix) error {
	_, err := newExchange(conn).ask(openflow.NewFlowMod(openflow.FlowDeleteStrict, overridePriority, destination(dst)))
	return err
}

func destination(p netip.Prefix) openflow.Match {
	if p.Addr().Is4() {
		return openflow.Match{openflow.EthType(openflow.EtherIPv4), openflow.Prefix(openflow.FieldIPv4Dst, p)}
	}
	return openflow.Match{openflow.EthType(openflow.EtherIPv6), openflow.Prefix(openflow.FieldIPv6Dst, p)}
}

// An exchange is a connection that puts one request at a time.
type exchange struct {
	out     io.Writer
	in      *bufio.Scanner
	pending []openflow.Message
}

func newExchange(conn io.ReadWriter) *exchange {
	c := &exchange{out: conn, in: bufio.NewScanner(conn), pending: []openflow.Message{openflow.NewHello()}}
	c.in.Split(openflow.Split)
	return c
}

// ask returns what answers a request, once a barrier shows that it has been dealt with.
func (c *exchange) ask(request openflow.Message) (replies []openflow.Message, err error) {
	const ours openflow.XID = 1
	var raw []byte
	for _, m := range append(c.pending, request, openflow.BarrierRequest{}) {
		if raw, err = openflow.Append(raw, ours, m); err != nil {
			return nil, err
		}
	}
	c.pending = nil
	if _, err := c.out.Write(raw); err != nil {
		return nil, err
	}
	for c.in.Scan() {
		xid, m, err := openflow.Decode(c.in.Bytes())
		if err != nil || xid != ours {
			continue
		}
		switch m := m.(type) {
		case openflow.BarrierReply:
			return replies, nil
		case openflow.Error:
			return nil, fmt.Errorf("the switch refuses: %w", m.Code)
		}
		replies = append(replies, m)
	}
	return nil, cmp.Or(c.in.Err(), io.ErrUnexpectedEOF)
}
