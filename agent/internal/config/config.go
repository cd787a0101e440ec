// Package config reads and checks an agent's configuration.
package config

import (
	"cmp"
	"net/netip"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/magnalium/magnalium/agent/internal/router"
	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/internal/policy"
	"github.com/magnalium/magnalium/internal/textfile"
	"github.com/magnalium/magnalium/internal/wire"
)

// DefaultListen is where HTTP listens unless the file says otherwise.
const DefaultListen = "127.0.0.1:7181"

const (
	maxFileSize   = 32 << 20
	maxInterfaces = 1024
)

// A Config is a whole, valid configuration with its defaults filled in.
type Config struct {
	// Text is what was read, and is kept only for a controller that runs here.
	Text string
	Name ident.Router
	// Interfaces holds patterns as path.Match reads them.
	Interfaces []string
	Prefixes   []netip.Prefix
	// KeyFile is "" only if the network is insecure.
	KeyFile   string
	Listen    string
	Hello     time.Duration
	Repair    bool
	Grace     time.Duration
	Planes    []Plane
	Policy    []policy.Requirement
	Resources Resources
	Radio     flood.Radio
	// QualityFeed is the socket for readings of link quality, or "".
	QualityFeed string

	keyFileAt, qualityFeedAt value
	accepted                 []keyFile
}

// Load reads a configuration file. Its error names the file, line and cause.
func Load(file string) (*Config, error) {
	text, err := textfile.Read(file, maxFileSize)
	if err != nil {
		return nil, err
	}
	return Parse(file, text)
}

// Parse is Load for the text of a file.
func Parse(file, text string) (*Config, error) {
	root, err := parseDocument(file, text)
	if err != nil {
		return nil, err
	}
	c := &Config{Listen: DefaultListen, Hello: 100 * time.Millisecond, Repair: true, Grace: 10 * time.Second, Radio: flood.DefaultRadio()}
	insecure := false
	err = root.fields(c.readers(&insecure, c.policy))
	switch {
	case err != nil:
		return nil, err
	case c.KeyFile == "" && !insecure:
		return nil, root.errorf("key_file is required, unless insecure is true")
	case c.KeyFile != "" && insecure:
		return nil, c.keyFileAt.errorf("insecure is true as well: remove one of the two")
	case len(c.accepted) > 0 && insecure:
		return nil, c.accepted[0].at.errorf("insecure is true, so no key is checked")
	case c.Name == "":
		host, _ := os.Hostname()
		if err := ident.Check(host); err != nil {
			return nil, root.errorf("name is required, since the host name will not do: %w", err)
		}
		c.Name = ident.Router(host)
	}
	if err := cmp.Or(c.checkOLSR(root), c.checkOpenFlow(), c.checkQualityFeed()); err != nil {
		return nil, err
	}
	if slices.ContainsFunc(c.Planes, func(p Plane) bool { return p.OpenFlow != nil && p.OpenFlow.Hosted != nil }) {
		c.Text = text
	}
	return c, nil
}

func (c *Config) readers(insecure *bool, policy reader) map[string]reader {
	return map[string]reader{
		"name":       into(&c.Name, name[ident.Router]),
		"interfaces": listInto(&c.Interfaces, maxInterfaces, pattern),
		"prefixes":   listInto(&c.Prefixes, wire.MaxPrefixes, prefix),
		"key_file": func(v value) error {
			c.keyFileAt = v.place()
			return into(&c.KeyFile, filePath)(v)
		},
		"accept_key_files": listInto(&c.accepted, maxAcceptedKeys, keyFileOf),
		"insecure":         into(insecure, boolean),
		"listen":           into(&c.Listen, listenAddress),
		"hello":            into(&c.Hello, duration(5*time.Millisecond, time.Minute)),
		"repair":           into(&c.Repair, boolean),
		"grace":            into(&c.Grace, duration(0, time.Hour)),
		"planes":           listInto(&c.Planes, router.MaxPlanes, c.plane),
		"policy":           policy,
		"resources":        c.Resources.read,
		"link_quality":     c.linkQuality,
	}
}

// Warnings says what is valid but probably not meant.
func (c *Config) Warnings() []string {
	var warnings []string
	if c.KeyFile == "" {
		warnings = append(warnings, "insecure is true: anyone on a link can steer this router's traffic")
	}
	if len(c.Interfaces) == 0 {
		warnings = append(warnings, "there are no interfaces, so there will be no neighbours")
	}
	if len(c.Planes) == 0 {
		warnings = append(warnings, "there are no planes, so nothing will be forwarded")
	}
	return warnings
}

// Runs reports whether the agent looks for neighbours on an interface.
func (c *Config) Runs(on string) bool {
	return !strings.HasPrefix(on, netif.ControlPrefix) && slices.ContainsFunc(c.Interfaces, func(pattern string) bool {
		ok, _ := path.Match(pattern, on)
		return ok
	})
}

func listenAddress(v value) (string, error) {
	s, err := text(v)
	if err != nil {
		return "", err
	}
	literal := s
	if port, ok := strings.CutPrefix(strings.TrimPrefix(s, "localhost"), ":"); ok {
		literal = "0.0.0.0:" + port
	}
	if a, err := netip.ParseAddrPort(literal); err != nil || a.Port() == 0 {
		return "", v.errorf("%q is not an address and a port, such as %s", s, DefaultListen)
	}
	return s, nil
}
