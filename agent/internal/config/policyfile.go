package config

import (
	"slices"

	"go.yaml.in/yaml/v4"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/policy"
	"github.com/magnalium/magnalium/internal/textfile"
)

// LoadPolicy reads a file that holds a policy alone: the list, either bare or under
// its key. A whole configuration, which is known by its planes, will do too. Each
// router in it is replaced by what resolve makes of it.
func LoadPolicy(file string, resolve func(string) (ident.Router, error)) ([]policy.Requirement, error) {
	text, err := textfile.Read(file, maxFileSize)
	if err != nil {
		return nil, err
	}
	root, err := parseDocument(file, text)
	if err != nil {
		return nil, err
	}
	var c Config
	read := func(v value) error {
		// Resolving comes first, so that two spellings of a router cannot hide a contradiction.
		if err := resolveRouters(v, resolve); err != nil {
			return err
		}
		return c.policy(v)
	}
	switch kind := root.node.Kind; {
	case kind == yaml.MappingNode && slices.ContainsFunc(root.node.Content, func(n *yaml.Node) bool { return n.Value == "planes" }):
		err = root.fields(c.readers(new(bool), read))
	case kind == yaml.SequenceNode:
		err = read(root)
	case kind == yaml.MappingNode:
		err = root.fields(map[string]reader{"policy": read})
	default:
		err = root.errorf("expected a list of requirements, each starting with \"- \"")
	}
	if err != nil {
		return nil, err
	}
	return c.Policy, nil
}

// resolveRouters rewrites the routers of a policy. What has the wrong shape is left
// for the reader to refuse.
func resolveRouters(list value, resolve func(string) (ident.Router, error)) error {
	nodes := []*yaml.Node{list.node}
	if list.isList() {
		nodes = list.node.Content
	}
	for _, n := range nodes {
		requirement := list.child("", n).node
		if requirement.Kind != yaml.MappingNode {
			continue
		}
		for pair := range slices.Chunk(requirement.Content, 2) {
			key := list.child("", pair[0]).node.Value
			if key != "from" && key != "via" && key != "avoid" {
				continue
			}
			routers := pair[1:]
			if field := list.child(key, pair[1]); field.isList() {
				routers = field.node.Content
			}
			for i, n := range routers {
				v := list.child(key, n)
				if _, err := text(v); err != nil {
					continue
				}
				name, err := parsed(v, resolve)
				if err != nil {
					return err
				}
				// A new node, since an alias may use the old one for something else.
				routers[i] = &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: string(name), Line: v.line}
			}
		}
	}
	return nil
}
