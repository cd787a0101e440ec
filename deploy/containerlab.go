package deploy

import (
	"errors"

	"github.com/magnalium/magnalium/deploy/internal/containerlab"
)

// ContainerlabOptions say where and how LabContainerlab writes. Only Dir is required.
type ContainerlabOptions struct {
	// Dir is the folder, which may be moved afterwards.
	Dir string
	// Image is magnalium:latest by default.
	Image string
	// Prometheus joins the routers to containerlab's management network, has them serve
	// HTTP there, and writes their scrape targets.
	Prometheus bool
}

// LabContainerlab writes a lab as a containerlab topology, with each router's
// configuration and a fresh key. It needs no privileges, and overwrites nothing.
func LabContainerlab(o LabOptions, c ContainerlabOptions, out Output) error {
	if c.Dir == "" {
		return errors.New("name the folder to write the lab in")
	}
	plan, err := o.plan(out)
	if err != nil {
		return err
	}
	folder, err := containerlab.Write(plan, containerlab.Options(c))
	switch {
	case err != nil:
		return err
	case out.JSON:
		return out.encoder().Encode(folder)
	}
	return folder.WriteText(out.Data)
}
