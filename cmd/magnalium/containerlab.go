package main

import "github.com/magnalium/magnalium/deploy"

type labContainerlabCmd struct {
	Out  string `required:"" placeholder:"DIR" help:"The folder to write in. No file in it is overwritten."`
	Name string `default:"lab" help:"The lab's name. Its containers are clab-NAME-ROUTER."`
	labShapeFlags
	Image      string `placeholder:"IMAGE" help:"The routers' image (default: magnalium:latest, which deploy/image.sh builds)."`
	Prometheus bool   `help:"Serve each router's metrics and page on containerlab's management network, and write scrape targets."`
	jsonFlag
}

func (c *labContainerlabCmd) Run() error {
	return deploy.LabContainerlab(c.options(c.Name), deploy.ContainerlabOptions{Dir: c.Out, Image: c.Image, Prometheus: c.Prometheus}, c.output())
}
