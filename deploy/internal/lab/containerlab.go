package lab

import "fmt"

// BundledConfig returns a router's configuration for a machine on which there is
// neither a lab nor any program but magnalium. The caller sets its key file.
func (p *Plan) BundledConfig(r Router) (*Config, error) {
	for _, plane := range p.Planes {
		if plane.isStatic() || plane.filler().program != "" {
			return nil, fmt.Errorf("the plane %s cannot run in the image, which holds magnalium alone: choose from sdn and olsr, or use `lab up`", plane.Name)
		}
	}
	return (&Lab{Plan: p}).newConfig(r, nil)
}
