package agent

import (
	"encoding/hex"
	"strings"

	"github.com/magnalium/magnalium/agent/internal/config"
	"github.com/magnalium/magnalium/cp"
	"github.com/magnalium/magnalium/cp/sdn"
)

// controllerCommand is the controller's place among the commands of its plane.
const controllerCommand = 1

// openFlowCommands returns the switch of a plane and, where it runs here, the
// controller. That reads the policy from the agent's own file, so that a reload can
// reach it without a restart.
func openFlowCommands(cfg *config.Config, p config.Plane, keys [][]byte) []cp.Command {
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
		o.PolicyFile = cfg.File
		commands = append(commands, cp.Command{Argv: append([]string{executable(), "controller"}, o.Args()...), Env: env})
	}
	return commands
}

func switchOptions(cfg *config.Config, p config.Plane) sdn.SwitchOptions {
	o := p.OpenFlow.SwitchOptions
	o.Name, o.Interfaces, o.Hello = string(cfg.Name), cfg.Interfaces, cfg.Hello
	o.Feed, o.AttachFile = p.Feed, standardInput
	return o
}
