package nodes

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os/exec"
	"strings"
	"time"

	"github.com/gofrs/flock"

	"hwagent/certs"
	"hwagent/internal/files"
	"hwagent/internal/openssh"
	"hwagent/internal/teleport/tsh"
	"hwagent/internal/text"
)

// ErrNoLogin keeps tsh from starting a login of its own, for which nobody would be there.
var ErrNoLogin = errors.New("you are not logged in; run: hwagent login")

// Refresh runs `tsh ls`, which may ask for the PIN or a touch. If that fails, the list stays as it was.
func (l List) Refresh(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute) // That leaves time for the PIN and a touch.
	defer cancel()
	return l.refresh(ctx)
}

// refresh adds env to tsh's environment.
func (l List) refresh(ctx context.Context, env ...string) error {
	if _, ok := l.login(); !ok {
		return ErrNoLogin
	}
	if err := l.folder.CheckOwner(); err != nil {
		return err
	}
	if err := files.WriteNoSync(l.attemptFile(), ""); err != nil {
		return err
	}
	waitingSince := time.Now()
	lock := flock.New(l.folder.NodeListLock(l.Cluster))
	if _, err := lock.TryLockContext(ctx, 20*time.Millisecond); err != nil {
		return err
	}
	defer lock.Close()
	if isYounger(l.path(), time.Since(waitingSince)) { // another process has just done it
		return nil
	}
	printed, err := l.runTsh(ctx, env)
	if err != nil {
		return err
	}
	lines, err := parse(printed)
	if err != nil {
		return fmt.Errorf("tsh ls has printed no list of nodes: %w", err)
	}
	if err := files.Replace(l.path(), lines, 0o600); err != nil {
		return err
	}
	hosts, _ := l.Hosts()
	return l.folder.WriteCompletions(l.Cluster, namesOf(hosts))
}

func (l List) attemptFile() string { return l.folder.NodeListAttempt(l.Cluster) }

// login returns the valid one by which the cluster is asked.
func (l List) login() (certs.Login, bool) {
	logins, _ := certs.NewStore(l.Cluster.Home).Logins()
	for _, login := range logins {
		if login.Proxy == l.Cluster.ProxyHost() && !login.Superseded && !login.Expired() {
			return login, true
		}
	}
	return certs.Login{}, false
}

func (l List) runTsh(ctx context.Context, env []string) ([]byte, error) {
	program, err := tsh.Find(ctx, l.state.Settings, l.Cluster.Home)
	if err != nil {
		return nil, err
	}
	cmd := program.Command(ctx, "ls", "--format=json", "--proxy="+l.Cluster.Proxy, "--cluster="+l.Cluster.Name)
	cmd.Env = append(cmd.Env, "TELEPORT_LOGIN_BROWSER=none") // if it wants a new login
	cmd.Env = append(cmd.Env, env...)
	printed, err := cmd.Output()
	if failed, ok := errors.AsType[*exec.ExitError](err); ok {
		if err := tsh.Unreachable(l.Cluster.Proxy, string(failed.Stderr)); err != nil {
			return nil, err
		}
		return nil, fmt.Errorf("tsh ls has failed: %s", text.Clean(tsh.ErrorMessage(string(failed.Stderr))))
	}
	return printed, err
}

// parse returns the lines of a list.
func parse(printed []byte) (lines string, err error) {
	var nodes []struct {
		Metadata struct {
			Name   string
			Labels map[string]string
		}
		Spec struct {
			Hostname  string
			Immutable map[string]string                  `json:"immutable_labels"`
			Commands  map[string]struct{ Result string } `json:"cmd_labels"`
		}
	}
	if err := json.Unmarshal(printed, &nodes); err != nil || nodes == nil {
		return "", cmp.Or(err, errors.New("it is null"))
	}
	var w strings.Builder
	for _, node := range nodes {
		labels := make(map[string]string)
		maps.Copy(labels, node.Metadata.Labels)
		for key, command := range node.Spec.Commands {
			labels[key] = command.Result
		}
		maps.Copy(labels, node.Spec.Immutable) // These override the labels that the node chose.
		encoded, _ := json.Marshal(labels)
		if len(encoded) > maxLine/2 { // A line that is too long to read would hide all later nodes.
			encoded = []byte("{}")
		}
		fmt.Fprintf(&w, "%s\t%s\t%s\n", ifUsable(node.Spec.Hostname), ifUsable(node.Metadata.Name), encoded)
	}
	return w.String(), nil
}

// ifUsable returns "" for a name that would not stay text everywhere, or that ssh would take for an option.
func ifUsable(name string) string {
	const longest = 253
	if !openssh.IsHostName(name) || len(name) > longest || name[0] == '-' || name[0] == '.' {
		return ""
	}
	return name
}
