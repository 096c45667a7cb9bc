package sshconfig

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"hwagent/internal/files"
	"hwagent/internal/openssh"

	"github.com/gofrs/flock"
)

// Our file begins with what --install was told, and with the clusters. Every release
// knows the first three lines, and passes over the rest.
const (
	firstLines = "# hwagent keeps this file up to date. Edits are lost, and it can be deleted at no loss.\n" +
		"# socket %q\n# tsh %q\n"
	socketLine    = "# agent-socket %q\n"
	programLine   = "# program %q\n"
	agentDirLine  = "# agent-dir %q\n"
	clusterPrefix = "# cluster "

	// movedSocket stands where earlier formats have the socket. An older agent then takes
	// the file for another agent's, and does not put its own blocks back.
	movedSocket = "see agent-socket"
)

// A State is what our file remembers.
type State struct {
	Settings
	Clusters []Cluster

	// IsOutdated is for the file of an earlier release, whose blocks do not ask `hwagent route`.
	IsOutdated bool
}

// State returns that of our file, and false if there is no file of ours.
func (f Folder) State() (State, bool) { return parseState(files.Read(f.Generated())) }

func parseState(content string) (h State, ours bool) {
	if _, err := fmt.Sscanf(content, firstLines, &h.Socket, &h.Tsh); err != nil {
		return State{}, false
	}
	h.IsOutdated = h.Socket != movedSocket
	for l := range strings.Lines(content) {
		if !strings.HasPrefix(l, "#") {
			break
		}
		var c Cluster
		if encoded, ok := strings.CutPrefix(l, clusterPrefix); ok && json.Unmarshal([]byte(encoded), &c) == nil {
			h.Clusters = append(h.Clusters, c)
			continue
		}
		_, _ = fmt.Sscanf(l, socketLine, &h.Socket)
		_, _ = fmt.Sscanf(l, programLine, &h.Program)
		_, _ = fmt.Sscanf(l, agentDirLine, &h.AgentDir)
	}
	return h, true
}

func (h State) String() string {
	var w strings.Builder
	fmt.Fprintf(&w, firstLines+socketLine+programLine+agentDirLine, movedSocket, h.Tsh, h.Socket, h.Program, h.AgentDir)
	for _, c := range h.Clusters {
		encoded, _ := json.Marshal(c)
		fmt.Fprintf(&w, "%s%s\n", clusterPrefix, encoded)
	}
	return w.String()
}

// Update writes our files for the state that change makes of the present one, which is empty
// if there is none. No other writer comes between.
func (f Folder) Update(change func(State) (State, error)) (State, error) {
	defer f.lock()()
	before, _ := f.State()
	h, err := change(before)
	if err != nil {
		return State{}, err
	}
	return h, f.write(f.render(h, f.Read("")))
}

// lock is shared by the daemons and the commands. Where the folder cannot be written, nothing else can be either.
func (f Folder) lock() (unlock func()) {
	_ = os.MkdirAll(f.StateDir(), 0o700)
	lock := flock.New(filepath.Join(f.StateDir(), "lock"))
	_ = lock.Lock()
	return func() { _ = lock.Close() }
}

func (f Folder) write(all []rendered) error {
	if f.hasForeignFile() {
		return fmt.Errorf("%s was not written by hwagent\nmove it away", f.Generated())
	}
	for _, file := range all {
		if files.Read(file.path) == file.content {
			continue
		}
		if err := files.Replace(file.path, file.content, 0o600); err != nil {
			return err
		}
	}
	return nil
}

// hasForeignFile reports whether something else has our file's name. The agent or a
// command may write or remove ours at any moment, so what is read decides, not what was there.
func (f Folder) hasForeignFile() bool {
	info, err := os.Lstat(f.Generated())
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist)
	}
	if !info.Mode().IsRegular() {
		_, linksToOurs := f.State()
		return !linksToOurs
	}
	content, err := os.ReadFile(f.Generated())
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist)
	}
	_, ours := parseState(string(content))
	return !ours && len(content) > 0 // a crash or a full disk can leave ours empty
}

// IncludeLine returns the line of our file by which ssh comes to ask `hwagent route`, or nil.
func (f Folder) IncludeLine() *Place {
	for i, line := range strings.Split(files.Read(f.Generated()), "\n") {
		if openssh.ParseLine(line).Keyword == "include" {
			return &Place{f.Generated(), i + 1, line}
		}
	}
	return nil
}
