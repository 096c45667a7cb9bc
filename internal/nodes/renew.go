package nodes

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/gofrs/flock"

	"hwagent/certs"
	"hwagent/internal/control"
	"hwagent/internal/files"
	"hwagent/internal/sshconfig"
	"hwagent/internal/text"
	"hwagent/internal/tsh"
)

const (
	// A list counts as the cluster's word for justAsked, and is due for renewal after keptFor.
	justAsked, keptFor = 10 * time.Second, time.Hour
	// retryAfter is the pause after a renewal that has failed.
	retryAfter = 5 * time.Minute
)

func (l List) attemptFile() string { return filepath.Join(l.folder, "attempt") }

// Renew runs `tsh ls`, which may prompt. If that fails, the list stays as it was.
func (l List) Renew(ctx context.Context) error {
	if err := files.Note(l.attemptFile(), ""); err != nil {
		return err
	}
	waitingSince := time.Now()
	lock := flock.New(filepath.Join(l.folder, "lock"))
	if _, err := lock.TryLockContext(ctx, 20*time.Millisecond); err != nil {
		return err
	}
	defer lock.Close()
	if isYounger(l.path(), time.Since(waitingSince)) { // another process has just done it
		return nil
	}
	printed, err := l.runTsh(ctx)
	if err != nil {
		return err
	}
	lines, err := parse(printed)
	if err != nil {
		return fmt.Errorf("tsh ls has printed no list of nodes: %w", err)
	}
	return files.Replace(l.path(), lines, 0o600)
}

func (l List) runTsh(ctx context.Context) ([]byte, error) {
	program, err := tsh.Find(ctx, l.settings, l.cluster.Home)
	if err != nil {
		return nil, err
	}
	cmd := program.Command(ctx, "ls", "--format=json", "--proxy="+l.cluster.Proxy, "--cluster="+l.cluster.Name)
	cmd.Env = append(cmd.Env, "TELEPORT_LOGIN_BROWSER=none") // if it wants a new login
	printed, err := cmd.Output()
	if failed, ok := errors.AsType[*exec.ExitError](err); ok {
		return nil, fmt.Errorf("tsh ls has failed: %s", text.Clean(tsh.LastWords(string(failed.Stderr))))
	}
	return printed, err
}

// parse leaves out a name that ssh could not be given.
func parse(printed []byte) (lines string, err error) {
	var nodes []struct {
		Metadata struct{ Name string }
		Spec     struct{ Hostname string }
	}
	if err := json.Unmarshal(printed, &nodes); err != nil {
		return "", err
	}
	var w strings.Builder
	for _, node := range nodes {
		for _, name := range []*string{&node.Spec.Hostname, &node.Metadata.Name} {
			if !sshconfig.IsHostName(*name) {
				*name = ""
			}
		}
		fmt.Fprintf(&w, "%s\t%s\n", node.Spec.Hostname, node.Metadata.Name)
	}
	return w.String(), nil
}

// RenewUnattended reports whether the list is the cluster's word of this moment. It asks
// the cluster only if that needs nothing of the person.
func (l List) RenewUnattended(ctx context.Context) bool {
	const patience = 5 * time.Second
	if isYounger(l.path(), justAsked) {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return l.needsNoPerson(ctx) && l.Renew(ctx) == nil
}

// IsDue reports whether the list is old, and can be renewed now without the person.
func (l List) IsDue(ctx context.Context) bool {
	return !isYounger(l.path(), keptFor) && !isYounger(l.attemptFile(), retryAfter) && l.needsNoPerson(ctx)
}

func (l List) needsNoPerson(ctx context.Context) bool {
	logins, _ := certs.NewStore(l.cluster.Home).Logins()
	for _, login := range logins {
		if login.Proxy != l.cluster.ProxyHost() || login.Superseded || login.Expired() {
			continue
		}
		ttl := *cmp.Or(login.PINCacheTTL, new(time.Duration))
		return login.Hardware == nil || control.Client(l.settings.Socket).SignsUnattended(ctx, *login.Hardware, ttl)
	}
	return false
}
