package web

import (
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"testing"

	"github.com/magnalium/magnalium/internal/headerspace"
)

func readPacket(query string) (headerspace.Packet, error) {
	p := paramsOf(&http.Request{URL: &url.URL{RawQuery: query}})
	packet := p.packet()
	p.finish()
	return packet, p.err
}

func TestPacketParameters(t *testing.T) {
	addr := netip.MustParseAddr
	for query, want := range map[string]headerspace.Packet{
		"dst=10.0.0.8&src=&proto=":                           {Dst: addr("10.0.0.8")},
		"dst=::ffff:10.0.0.8&src=10.0.0.1":                   {Dst: addr("10.0.0.8"), Src: addr("10.0.0.1")},
		"dst=fe80::1%25eth0&proto=17&dport=65535&sport=1":    {Dst: addr("fe80::1"), Proto: headerspace.UDP, DPort: 65535, SPort: 1},
		"sport=0&dport=22&proto=tcp&dst=fd00%3A%3A8&src=::1": {Dst: addr("fd00::8"), Src: addr("::1"), Proto: headerspace.TCP, DPort: 22},
	} {
		if got, err := readPacket(query); got != want || err != nil {
			t.Errorf("%s: got %+v, %v", query, got, err)
		}
	}
	for query, cause := range map[string]string{
		"":                            "dst is required",
		"dst=010.0.0.1":               "dst:",
		"dst=::1;src=::2":             "semicolon",
		"dst=::1&src=10.0.0.1":        "families",
		"dst=::1&proto=256":           "proto:",
		"dst=::1&proto=icmp&sport=1":  "needs proto",
		"dst=::1&proto=udp&dport=1-2": "dport:",
		"dst=::1&z=1&DST=::2":         `unknown parameter "DST"`,
		"dst=::1&dst=::2":             "dst:",
	} {
		if _, err := readPacket(query); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %v, want %q", query, err, cause)
		}
	}
}

func FuzzParameters(f *testing.F) {
	f.Add("dst=10.0.0.8&src=10.0.0.1&proto=udp&dport=5000&sport=1")
	f.Add("dst=fd00::1/8&plane=a&limit=3")
	f.Add("dst=::ffff:1.2.3.4%25x")
	f.Fuzz(func(t *testing.T, query string) {
		p := paramsOf(&http.Request{URL: &url.URL{RawQuery: query}})
		if q := p.query(); p.err == nil && (q.Limit < 0 || q.Dst.IsValid() && headerspace.To(q.Dst).First() != q.Dst.Masked().Addr()) {
			t.Fatalf("the query is %+v", q)
		}
		packet, err := readPacket(query)
		if err != nil {
			return
		}
		again := fmt.Sprintf("dst=%v&dport=%d&sport=%d", packet.Dst, packet.DPort, packet.SPort)
		if packet.Src.IsValid() {
			again += "&src=" + packet.Src.String()
		}
		if packet.Proto != 0 {
			again += fmt.Sprint("&proto=", packet.Proto)
		}
		if got, err := readPacket(again); got != packet || err != nil || packet.Box().First() != packet.Dst {
			t.Fatalf("%+v written as %s reads as %+v, %v", packet, again, got, err)
		}
	})
}
