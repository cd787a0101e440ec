package headerspace

// A Class is the packets that share a value.
type Class[V comparable] struct {
	Value V
	Boxes []Box
	// Omitted counts the boxes beyond Classes.Keep.
	Omitted int
}

// Classes gathers boxes by value. The zero Classes is empty.
type Classes[V comparable] struct {
	// List is in the order in which the values first came.
	List []Class[V]
	// Keep, if above zero, is how many boxes of each class are kept.
	Keep  int
	index map[V]int
}

// Add puts a box in the class of v.
func (c *Classes[V]) Add(v V, b Box) {
	i, ok := c.index[v]
	if !ok {
		if c.index == nil {
			c.index = map[V]int{}
		}
		i = len(c.List)
		c.index[v] = i
		c.List = append(c.List, Class[V]{Value: v})
	}
	if class := &c.List[i]; c.Keep > 0 && len(class.Boxes) == c.Keep {
		class.Omitted++
	} else {
		class.Boxes = append(class.Boxes, b)
	}
}
