package main

import "errors"

type controllerCmd struct{}

func (*controllerCmd) Run() error { return errors.ErrUnsupported }
