package sdn

import (
	"context"
	"log/slog"
	"os"

	"github.com/magnalium/magnalium/cp/internal/switchd"
)

// RunSwitch runs a switch until ctx ends. Each signal on reload has it read
// SwitchOptions.AttachFile again, and ends a suspension by ConForm.
func RunSwitch(ctx context.Context, o SwitchOptions, reload <-chan os.Signal, log *slog.Logger) error {
	c, err := o.config()
	if err != nil {
		return err
	}
	c.Log = log
	return switchd.Run(ctx, c, reload)
}

// FlushSwitch removes the rules and routes that a switch has left because it was
// killed. Only SwitchOptions.Controller counts.
func FlushSwitch(o SwitchOptions) (removed int, err error) { return switchd.Flush(o.Controller) }
