package sdn

import (
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestSwitchRefusesBadOptionsWithTheirCause(t *testing.T) {
	dir := t.TempDir()
	junk := filepath.Join(dir, "junk")
	if err := os.WriteFile(junk, []byte("10.0.0.0/8\nten\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	at := netip.MustParseAddrPort
	for want, spoil := range map[string]func(*SwitchOptions){
		"--name":                      func(o *SwitchOptions) { o.Name = "a b" },
		"with --interface":            func(o *SwitchOptions) { o.Interfaces = nil },
		`"eth[" is no name`:           func(o *SwitchOptions) { o.Interfaces = []string{"eth["} },
		"--controller, --listen":      func(o *SwitchOptions) { o.Controller = netip.AddrPort{} },
		"needs a unicast address":     func(o *SwitchOptions) { o.Controller = at("0.0.0.0:6653") },
		"must be IPv4":                func(o *SwitchOptions) { o.Controller = at("[fd00::1]:6653") },
		"would dial itself":           func(o *SwitchOptions) { o.Listen = o.Controller },
		"--address ::1":               func(o *SwitchOptions) { o.Address = netip.IPv6Loopback() },
		`bootstrap "stp"`:             func(o *SwitchOptions) { o.Bootstrap = "stp" },
		"--hello is -1s":              func(o *SwitchOptions) { o.Hello = -time.Second },
		"--weight eth1=0":             func(o *SwitchOptions) { o.Weights = []string{"eth1=0"} },
		`--capacity: "10M"`:           func(o *SwitchOptions) { o.Capacities = []string{"10M"} },
		"must be given together":      func(o *SwitchOptions) { o.TLSCA = junk },
		"failed to find any PEM data": func(o *SwitchOptions) { o.TLSCert, o.TLSKey, o.TLSCA = junk, junk, junk },
		"junk:2":                      func(o *SwitchOptions) { o.AttachFile = junk },
		"--key-file":                  func(o *SwitchOptions) { o.KeyFile = junk },
	} {
		o := SwitchOptions{Name: "a", Interfaces: []string{"eth*"}, Controller: at("10.255.0.1:6653")}
		if err := o.Check(); err != nil {
			t.Fatal(err)
		}
		spoil(&o)
		// Should the options pass after all, the switch still cannot start on this host.
		if o.AttachFile == "" {
			o.AttachFile = filepath.Join(dir, "missing")
		}
		if err := RunSwitch(t.Context(), o, nil, slog.Default()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
