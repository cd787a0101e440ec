package containerlab

import (
	"encoding/json"
	"fmt"
	"path"
	"strings"

	"go.yaml.in/yaml/v4"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

// Containers mount folders, not files, so that they see a file that an editor has
// replaced. A router's is /etc/magnalium and the key's is /secrets: one relative path
// then leads from a configuration to the key, both inside and outside.
const (
	keyFile        = "secrets/key"
	targetsFile    = "targets.json"
	prometheusFile = "prometheus.yml"

	httpPort = ":7181"
)

func configFile(r lab.Router) string { return path.Join("routers", string(r.Name), "agent.yaml") }

func (l layout) topologyFile() string { return l.Name + ".clab.yml" }

// files returns all but the key.
func (l layout) files() ([]file, error) {
	files := []file{
		{l.topologyFile(), l.topology()},
		{"secrets/.gitignore", "*\n!.gitignore\n"},
	}
	for _, r := range l.Routers {
		c, err := l.BundledConfig(r)
		if err != nil {
			return nil, err
		}
		// eth0 is the management network's.
		c.Interfaces, c.KeyFile = []string{"eth[1-9]*"}, "../../"+keyFile
		if l.Prometheus {
			c.Listen = httpPort
		}
		raw, err := yaml.Marshal(c)
		if err != nil {
			return nil, err
		}
		files = append(files, file{configFile(r), string(raw)})
		if r.Name == l.Controller.Router && l.Catalogue() != "" {
			files = append(files, file{path.Join(path.Dir(configFile(r)), lab.CatalogueFile), l.Catalogue()})
		}
	}
	if !l.Prometheus {
		return files, nil
	}
	targets, err := l.targets()
	return append(files, file{targetsFile, targets}, file{prometheusFile, prometheus}), err
}

// defaults is what every router gets. Its sysctls are the agent's, which cannot set
// them in a container: links arrive later, and start from those under "default".
const defaults = `topology:
  defaults:
    kind: linux
    image: %q
    image-pull-policy: %s
%s    privileged: false
    cap-add: [NET_ADMIN, NET_RAW]
    devices: [/dev/net/tun]
    sysctls:
      net.ipv4.ip_forward: 1
      net.ipv4.ip_unprivileged_port_start: 0
      net.ipv4.conf.all.rp_filter: 0
      net.ipv4.conf.all.send_redirects: 0
      net.ipv4.conf.default.rp_filter: 0
      net.ipv4.conf.default.send_redirects: 0
      net.ipv4.conf.default.accept_redirects: 0
      net.ipv4.conf.default.ignore_routes_with_linkdown: 1
      net.ipv6.conf.all.forwarding: 1
      net.ipv6.conf.default.accept_dad: 0
      net.ipv6.conf.default.accept_redirects: 0
      net.ipv6.conf.default.ignore_routes_with_linkdown: 1
`

// topology is written as text, to have comments and an order that people can read.
// Every name in it is simple, so none can pass for a template or a variable.
func (l layout) topology() string {
	var b strings.Builder
	fmt.Fprintf(&b, "# A lab of Magnalium routers. If %s is missing, first run here: magnalium key %[1]s\n", keyFile)
	fmt.Fprintf(&b, "name: %q\n", l.Name)
	pull, network := "IfNotPresent", ""
	if l.Image == DefaultImage {
		pull = "Never" // Whatever a registry holds under that name is not ours.
	}
	if !l.Prometheus {
		b.WriteString("mgmt: {skip-when-unused: true}\n")
		network = "    network-mode: none\n"
	}
	fmt.Fprintf(&b, defaults, l.Image, pull, network)
	b.WriteString("  nodes:\n")
	for _, r := range l.Routers {
		fmt.Fprintf(&b, "    %q:\n", l.nodes[r.Name])
		fmt.Fprintf(&b, "      cmd: agent --config /etc/magnalium/agent.yaml --address %s --address %s\n", r.Address, r.Address6)
		fmt.Fprintf(&b, "      binds: [\"%s:/etc/magnalium:ro\", \"secrets:/secrets:ro\"]\n", path.Dir(configFile(r)))
	}
	b.WriteString("  links:\n")
	for _, link := range l.Links {
		fmt.Fprintf(&b, "    - endpoints: [\"%s:%s\", \"%s:%s\"]\n", l.nodes[link.A], link.AIf, l.nodes[link.B], link.BIf)
	}
	return b.String()
}

const prometheus = `scrape_configs:
  - job_name: magnalium
    scrape_interval: 5s
    file_sd_configs:
      - files: [` + targetsFile + `]
`

// targets names the containers, which containerlab enters in the host's /etc/hosts.
func (l layout) targets() (string, error) {
	type group struct {
		Targets []string          `json:"targets"`
		Labels  map[string]string `json:"labels"`
	}
	var groups []group
	for _, r := range l.Routers {
		groups = append(groups, group{[]string{r.Netns + httpPort}, map[string]string{"lab": l.Name, "instance": string(r.Name)}})
	}
	raw, err := json.MarshalIndent(groups, "", "  ")
	return string(raw) + "\n", err
}
