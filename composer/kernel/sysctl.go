package kernel

import (
	"slices"
	"strings"
	"sync"

	"github.com/magnalium/magnalium/internal/sysctl"
)

// A setting is the value wanted in a file under /proc/sys/net.
type setting struct {
	path, value string
	// or names another file that has the same effect if it holds the value.
	or string
}

// settings lists what forwarding over the interfaces needs, and no more, so that
// the host's other interfaces are affected as little as the kernel allows.
func settings(interfaces []string) []setting {
	list := []setting{
		{path: "ipv4/ip_forward", value: "1"},
		{path: "ipv6/conf/all/forwarding", value: "1"},
		// These two are on for an interface if they are on for it or for all.
		{path: "ipv4/conf/all/rp_filter", value: "0"},
		{path: "ipv4/conf/all/send_redirects", value: "0"},
	}
	for _, name := range interfaces {
		if name == "" || name == "." || name == ".." || strings.Contains(name, "/") {
			continue
		}
		v4, v6 := "ipv4/conf/"+name+"/", "ipv6/conf/"+name+"/"
		list = append(list,
			setting{path: v4 + "forwarding", value: "1"},
			setting{path: v4 + "rp_filter", value: "0"},
			setting{path: v4 + "send_redirects", value: "0"},
			setting{v4 + "accept_redirects", "0", "ipv4/conf/all/accept_redirects"},
			setting{v4 + "ignore_routes_with_linkdown", "1", "ipv4/conf/all/ignore_routes_with_linkdown"})
		if disabled, _ := sysctl.Read(v6 + "disable_ipv6"); disabled == "0" {
			list = append(list,
				setting{path: v6 + "forwarding", value: "1"},
				setting{path: v6 + "accept_redirects", value: "0"},
				setting{path: v6 + "ignore_routes_with_linkdown", value: "1"})
		}
	}
	return list
}

// enforce makes the setting hold, or says why it does not.
func (s setting) enforce() error {
	err := sysctl.Ensure(s.path, s.value)
	if err != nil && s.or != "" {
		if other, _ := sysctl.Read(s.or); other == s.value {
			return nil
		}
	}
	return err
}

// sysctls holds the interfaces whose sysctls are kept. Its lock is its own,
// so that Apply never waits for /proc.
type sysctls struct {
	mu         sync.Mutex
	wanted     bool
	interfaces []string
}

// want reports whether interfaces, which it keeps, are news.
func (s *sysctls) want(interfaces []string) bool {
	slices.Sort(interfaces)
	s.mu.Lock()
	defer s.mu.Unlock()
	news := !s.wanted || !slices.Equal(s.interfaces, interfaces)
	s.wanted, s.interfaces = true, interfaces
	return news
}

func (s *sysctls) enforce(b *board) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.wanted {
		return
	}
	disabled, _ := sysctl.Read("ipv6/conf/all/disable_ipv6")
	var problems []string
	for _, setting := range settings(s.interfaces) {
		if err := setting.enforce(); err != nil && (disabled != "1" || !strings.HasPrefix(setting.path, "ipv6/conf/all/")) {
			problems = append(problems, err.Error())
		}
	}
	b.post(topicSysctls, problems...)
}
