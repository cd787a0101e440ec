package web

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/magnalium/magnalium/agent/internal/report"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
)

const (
	defaultRows = 50
	maxRows     = 1000
	maxWords    = 16
)

// params is a query string that is read one parameter at a time. It keeps the
// first fault.
type params struct {
	left url.Values
	err  error
}

func paramsOf(r *http.Request) *params {
	values, err := url.ParseQuery(r.URL.RawQuery)
	return &params{values, err}
}

func (p *params) fail(err error) {
	if p.err == nil {
		p.err = err
	}
}

// finish refuses what nobody has read: a misspelt field would trace another packet.
func (p *params) finish() {
	if len(p.left) > 0 {
		p.fail(fmt.Errorf("unknown parameter %q", slices.Min(slices.Collect(maps.Keys(p.left)))))
	}
}

// accepted reports whether the parameters are sound, and answers if they are not.
func (p *params) accepted(w http.ResponseWriter) bool {
	if p.finish(); p.err != nil {
		fail(w, http.StatusBadRequest, p.err.Error())
	}
	return p.err == nil
}

func optional[T any](p *params, name string, parse func(string) (T, error)) T {
	s := p.left.Get(name)
	if len(p.left[name]) > 1 {
		p.fail(fmt.Errorf("%s: it is given more than once", name))
	}
	delete(p.left, name)
	if s == "" {
		return *new(T)
	}
	v, err := parse(s)
	if err != nil {
		p.fail(fmt.Errorf("%s: %w", name, err))
	}
	return v
}

func parseText[S ~string](s string) (S, error) { return S(s), nil }

func parseCount(s string) (int, error) {
	n, err := strconv.Atoi(s)
	if err != nil || n < 0 {
		return 0, fmt.Errorf("%q is not a whole number", s)
	}
	return n, nil
}

func parseSwitch(s string) (bool, error) {
	on, err := strconv.ParseBool(s)
	if err != nil {
		return false, fmt.Errorf("%q is neither true nor false", s)
	}
	return on, nil
}

func parseAddr(s string) (netip.Addr, error) {
	a, err := netip.ParseAddr(s)
	if err != nil {
		return a, fmt.Errorf("%q is not an IPv4 or IPv6 address", s)
	}
	return a.WithZone("").Unmap(), nil
}

func parsePort(s string) (uint16, error) {
	n, err := strconv.ParseUint(s, 10, 16)
	if err != nil {
		return 0, fmt.Errorf("%q is not a port from 0 to 65535", s)
	}
	return uint16(n), nil
}

func (p *params) query() report.Query {
	return report.Query{
		Dst:   optional(p, "dst", headerspace.ParsePrefix),
		Plane: optional(p, "plane", parseText[ident.Plane]),
		Limit: optional(p, "limit", parseCount),
	}
}

func (p *params) search() report.Search {
	s := report.Search{
		Words: strings.Fields(optional(p, "q", parseText[string])), Plane: optional(p, "plane", parseText[ident.Plane]),
		Group: optional(p, "group", parseSwitch), Offset: optional(p, "offset", parseCount), Limit: cmp.Or(optional(p, "limit", parseCount), defaultRows),
	}
	switch {
	case s.Limit > maxRows:
		p.fail(fmt.Errorf("limit: a page has at most %d rows", maxRows))
	case len(s.Words) > maxWords:
		p.fail(fmt.Errorf("q: a search has at most %d words", maxWords))
	}
	return s
}

func (p *params) packet() headerspace.Packet {
	packet := headerspace.Packet{
		Dst: optional(p, "dst", parseAddr), Src: optional(p, "src", parseAddr), Proto: optional(p, "proto", headerspace.ParseProto),
		DPort: optional(p, "dport", parsePort), SPort: optional(p, "sport", parsePort),
	}
	switch {
	case !packet.Dst.IsValid():
		p.fail(errors.New("dst is required"))
	case packet.Src.IsValid() && packet.Src.Is4() != packet.Dst.Is4():
		p.fail(errors.New("src and dst are of different families"))
	case packet.DPort|packet.SPort != 0 && !packet.Proto.HasPorts():
		p.fail(errors.New("a port needs proto to be tcp, udp or sctp"))
	}
	return packet
}
