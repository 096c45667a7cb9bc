//go:build !linux

package watch

// events are not used here. macOS's want a descriptor for each file of a folder, and
// opening those in the home folder makes the system ask the person for permission.
type events struct{ changed chan struct{} }

func newEvents() *events { return nil }

func (*events) watch([]string) bool { return false }

func (*events) close() {}
