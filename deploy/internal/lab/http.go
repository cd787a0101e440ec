package lab

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/magnalium/magnalium/internal/ident"
)

// Client returns an HTTP client whose connections start on a router. It takes
// addresses, not host names.
func (l *Lab) Client(router string) *http.Client {
	dial := func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		// A name would be resolved, and perhaps dialled, outside the namespace.
		if _, err := netip.ParseAddrPort(address); err != nil {
			return nil, err
		}
		err = l.Do(router, func() error {
			conn, err = new(net.Dialer).DialContext(ctx, network, address)
			return err
		})
		return conn, err
	}
	return &http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
}

// Proxy passes requests on to a router's agent. It keeps their Host, so the agent's
// guard against DNS rebinding still applies.
func (l *Lab) Proxy(router string) http.Handler {
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: l.service().http})
	proxy.Transport = l.Client(router).Transport
	return proxy
}

// Get asks a router's agent for a path such as "/planes", and returns the body.
// Any status but 200 is an error.
func (l *Lab) Get(ctx context.Context, router, path string) ([]byte, error) {
	return l.get(ctx, l.service(), router, path)
}

func (l *Lab) get(ctx context.Context, s service, router, path string) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+s.http+path, nil)
	if err != nil {
		return nil, err
	}
	resp, err := l.Client(router).Do(req)
	if err != nil {
		return nil, fmt.Errorf("the %s of %s: %w", s.command, router, err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("the %s of %s answered %s with %s: %s", s.command, router, req.URL.RequestURI(), resp.Status, bytes.TrimSpace(body))
	}
	return body, err
}

// Figure returns the number that follows a name at the start of a line, as that of a
// series does in /metrics.
func Figure(text []byte, name string) (float64, error) {
	for line := range strings.Lines(string(text)) {
		if words := strings.Fields(line); len(words) > 1 && words[0] == name {
			return strconv.ParseFloat(words[1], 64)
		}
	}
	return 0, fmt.Errorf("there is no figure for %s", name)
}

func (l *Lab) healthy(ctx context.Context, r Router) error {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	_, err := l.Get(ctx, string(r.Name), "/healthz")
	return err
}

// A Trace is an agent's account of where a packet goes.
type Trace struct {
	Outcome string       `json:"outcome"`
	Plane   ident.Plane  `json:"plane"`
	Path    Path         `json:"path"`
	Planes  []PlaneTrace `json:"planes"`
	// Requirements names all that apply.
	Requirements []string `json:"requirements"`
}

// A PlaneTrace is where one plane would take a packet.
type PlaneTrace struct {
	Name    ident.Plane `json:"name"`
	Verdict string      `json:"verdict"`
	Path    Path        `json:"path"`
}

// Trace asks the agent of one router about packets from its address to another's.
func (l *Lab) Trace(ctx context.Context, from, to string, f Family) (Trace, error) {
	src, dst, err := l.Pair(from, to)
	if err != nil {
		return Trace{}, err
	}
	return l.TracePacket(ctx, from, Packet{Src: src.Addr(f), Dst: dst.Addr(f)})
}

// A Packet is a header to trace. Its texts are as a user writes them, or empty.
type Packet struct {
	Src, Dst            netip.Addr
	Proto, DPort, SPort string
}

func (p Packet) query() url.Values {
	return url.Values{"src": {p.Src.String()}, "dst": {p.Dst.String()}, "proto": {p.Proto}, "dport": {p.DPort}, "sport": {p.SPort}}
}

// TracePacket asks the agent of a router about a packet.
func (l *Lab) TracePacket(ctx context.Context, from string, p Packet) (Trace, error) {
	body, err := l.Get(ctx, from, "/trace?"+p.query().Encode())
	if err != nil {
		return Trace{}, err
	}
	var t Trace
	if err := json.Unmarshal(body, &t); err != nil {
		return Trace{}, fmt.Errorf("the trace of %s: %w", from, err)
	}
	return t, nil
}
