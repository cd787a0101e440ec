package agent

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/agent/internal/config"
	"github.com/magnalium/magnalium/cp"
	"github.com/magnalium/magnalium/cp/sdn"
)

// controllerCommand is the controller's place among the commands of its plane.
const controllerCommand = 1

// openFlowCommands returns the switch of a plane and, where it runs here, the
// controller. That reads the policy from a file, so that a reload can reach it without
// a restart.
func openFlowCommands(cfg *config.Config, p config.Plane, keys [][]byte, policyFile string) []cp.Command {
	// Only ConForm gets the keys, so that their change restarts no other switch.
	var derived []string
	if p.OpenFlow.Bootstrap == sdn.ConForm {
		for _, key := range keys {
			derived = append(derived, hex.EncodeToString(sdn.DeriveKey(key)))
		}
	}
	env := []string{sdn.KeyEnv + "=" + strings.Join(derived, ",")}

	commands := []cp.Command{{
		Argv: append([]string{executable(), "switch"}, switchOptions(cfg, p).Args()...), Env: env, Stdin: prefixLines(cfg),
	}}
	if hosted := p.OpenFlow.Hosted; hosted != nil {
		o := *hosted
		o.PolicyFile = policyFile
		commands = append(commands, cp.Command{Argv: append([]string{executable(), "controller"}, o.Args()...), Env: env})
	}
	return commands
}

func switchOptions(cfg *config.Config, p config.Plane) sdn.SwitchOptions {
	o := p.OpenFlow.SwitchOptions
	o.Name, o.Interfaces, o.Hello = string(cfg.Name), cfg.Interfaces, cmp.Or(o.Hello, cfg.Hello)
	o.Feed, o.AttachFile = p.Feed, standardInput
	return o
}

// A handout is a file in memory with the configuration that is in force. The one on
// disk may have been refused, and a controller must be able to restart even then.
type handout struct {
	file *os.File
	// path stays the same when the content is replaced.
	path string
}

// replace changes the content in one step. Without a controller there is none.
func (h *handout) replace(text string) error {
	if text == "" {
		return nil
	}
	fd, err := unix.MemfdCreate("configuration", unix.MFD_CLOEXEC)
	if err != nil {
		return err
	}
	fresh := os.NewFile(uintptr(fd), "configuration")
	if _, err = fresh.WriteString(text); err == nil && h.file == nil {
		// This is our process as /proc numbers it, whichever namespace that is of.
		var self string
		if self, err = os.Readlink("/proc/self"); err == nil {
			h.file, h.path = fresh, fmt.Sprintf("/proc/%s/fd/%d", self, fd)
			return nil
		}
	}
	defer fresh.Close()
	if err != nil {
		return err
	}
	return unix.Dup3(fd, int(h.file.Fd()), unix.O_CLOEXEC)
}

func (h *handout) close() {
	if h.file != nil {
		h.file.Close()
	}
}
