package fabrictest

import (
	"encoding/json"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/internal/nettest"
)

// magnalium runs a command line, and fails unless its output has a text.
func magnalium(t *testing.T, succeeds bool, want, line string) []byte {
	t.Helper()
	var complaints strings.Builder
	cmd := exec.CommandContext(t.Context(), labtest.Binary(t), strings.Fields(line)...)
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if (err == nil) != succeeds || !strings.Contains(string(out)+complaints.String(), want) {
		t.Fatalf("%s: %v, and should say %q:\n%s%s", line, err, want, out, &complaints)
	}
	return out
}

func TestLifeOfALab(t *testing.T) {
	needOVS(t)
	t.Parallel()
	nettest.Isolate(t, func(t *testing.T) {
		triangle := labtest.File(t, "triangle", "r1 r2\nr2 r3\nr3 r1 2.5\n")
		var plan struct {
			Routers []struct {
				Netns     string
				HostNetns string `json:"host_netns"`
			}
		}
		must(t, json.Unmarshal(magnalium(t, true, `"address6": "fd00::3"`, "lab up --name t --fabric --json "+triangle), &plan))
		for _, name := range []string{plan.Routers[2].Netns, plan.Routers[2].HostNetns} {
			_, err := os.Stat("/run/netns/" + name)
			must(t, err)
		}
		l, err := lab.Open("t")
		must(t, err)
		(&network{Lab: l, t: t}).awaitNext("r1", "r3", "eth1")
		magnalium(t, true, "tcp:10.255.0.1:6653", "lab exec --name t r2 ovs-vsctl show")
		magnalium(t, true, "push_mpls", "lab exec --name t r2 ovs-ofctl dump-flows br0")
		magnalium(t, true, "fd000000000000000000000000000002", "lab exec --name t --host r2 cat /proc/net/if_inet6")
		magnalium(t, true, "is down", "lab cut --name t r1 r2")
		magnalium(t, true, "is silent", "lab cut --name t r2 r3 --silent")
		magnalium(t, true, "is up", "lab mend --name t r1 r2")
		magnalium(t, true, "Removed", "lab down --name t")
		labtest.AssertNothingLeft(t)
	})
}

func TestWithoutOpenVSwitch(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		t.Setenv("PATH", t.TempDir())
		for _, dir := range []string{"/usr/sbin", "/sbin"} {
			must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, ""))
		}
		magnalium(t, true, `"host_netns"`, "lab plan paper --fabric --json")
		magnalium(t, false, "openvswitch-switch", "lab up paper --name t --fabric")
		labtest.AssertNothingLeft(t)
	})
}

func TestRefusals(t *testing.T) {
	for line, want := range map[string]string{
		"lab plan paper --fabric --bootstrap conform":             "no ConForm",
		"lab plan paper --fabric --planes olsr":                   "no planes",
		"lab plan paper --fabric --medium":                        "point-to-point",
		"lab plan paper --fabric --policy p":                      "no policy",
		"lab plan paper --broadcast stp":                          "both, proxy or trees",
		"lab plan ring:200 --fabric":                              "at most 128",
		"lab plan --fabric " + labtest.File(t, "n", "a b\nc d\n"): "c has no path",
		"controller --listen 127.0.0.1:6653 --fabric-rate 5":      "need --fabric",
		"controller --listen 127.0.0.1:6653 --fabric --policy p":  "--fabric replaces",
	} {
		magnalium(t, false, want, line)
	}
}
