package sshconfig

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// Our file begins with what --install was told, and with the clusters. Every release
// knows the first three lines, and passes over the rest.
const (
	firstLines = "# hwagent keeps this file up to date. Edits are lost, and it can be deleted at no loss.\n" +
		"# socket %q\n# tsh %q\n"
	programLine   = "# program %q\n"
	agentDirLine  = "# agent-dir %q\n"
	clusterPrefix = "# cluster "
)

// A Head is what our file remembers.
type Head struct {
	Settings
	Clusters []Cluster
}

// Head returns that of our file, and false if there is no file of ours.
func (f Folder) Head() (Head, bool) { return parseHead(readRegular(f.Generated())) }

func parseHead(content string) (h Head, ours bool) {
	if _, err := fmt.Sscanf(content, firstLines, &h.Socket, &h.Tsh); err != nil {
		return Head{}, false
	}
	for l := range strings.Lines(content) {
		if !strings.HasPrefix(l, "#") {
			break
		}
		_, _ = fmt.Sscanf(l, programLine, &h.Program)
		_, _ = fmt.Sscanf(l, agentDirLine, &h.AgentDir)
		var c Cluster
		if encoded, ok := strings.CutPrefix(l, clusterPrefix); ok && json.Unmarshal([]byte(encoded), &c) == nil {
			h.Clusters = append(h.Clusters, c)
		}
	}
	return h, true
}

func (h Head) String() string {
	var w strings.Builder
	fmt.Fprintf(&w, firstLines+programLine+agentDirLine, h.Socket, h.Tsh, h.Program, h.AgentDir)
	for _, c := range h.Clusters {
		encoded, _ := json.Marshal(c)
		fmt.Fprintf(&w, "%s%s\n", clusterPrefix, encoded)
	}
	return w.String()
}

// Plan returns the blocks that h would get with the person's configuration as it is now.
func (f Folder) Plan(ctx context.Context, h Head) Plan {
	return makePlan(ctx, newSurvey(f.Read("")), h.Clusters, h.Settings)
}

// Write makes our file.
func (f Folder) Write(h Head, plan Plan) error {
	if f.hasForeignFile() {
		return fmt.Errorf("%s was not written by hwagent\nmove it away", f.Generated())
	}
	return Replace(f.Generated(), h.String()+f.render(plan, h.Settings), 0o600)
}

// hasForeignFile reports whether something else has our file's name. The agent or a
// command may write or remove ours at any moment, so what is read decides, not what was there.
func (f Folder) hasForeignFile() bool {
	info, err := os.Lstat(f.Generated())
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist)
	}
	if !info.Mode().IsRegular() {
		_, linksToOurs := f.Head()
		return !linksToOurs
	}
	content, err := os.ReadFile(f.Generated())
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist)
	}
	_, ours := parseHead(string(content))
	return !ours
}

// Replace writes a file so that no reader sees half of it.
func Replace(path, content string, mode fs.FileMode) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	temp, err := os.CreateTemp(filepath.Dir(path), ".hwagent-*")
	if err != nil {
		return err
	}
	defer os.Remove(temp.Name())
	_, err = temp.WriteString(content)
	if err := errors.Join(err, temp.Chmod(mode), temp.Sync(), temp.Close()); err != nil {
		return err
	}
	return os.Rename(temp.Name(), path)
}
