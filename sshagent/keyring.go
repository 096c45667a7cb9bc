package sshagent

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"sync"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"hwagent/internal/openssh/wire"
	"hwagent/internal/platform/clock"
	"hwagent/internal/text"
)

const maxAdded = 1024

// A keyring holds the software keys that clients have added.
type keyring struct {
	mu   sync.Mutex
	keys []*addedKey
}

type addedKey struct {
	blob     []byte // of the certificate, if it came with one
	comment  string
	signer   ssh.Signer
	confirm  bool
	added    time.Time
	lifetime time.Duration // 0 for no limit
}

func (k *addedKey) name() string { return text.Clean(k.comment) }

func (k *addedKey) expired() bool { return k.lifetime > 0 && clock.Since(k.added) >= k.lifetime }

// add replaces the constraints of a key that is there already.
func (r *keyring) add(key *addedKey) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if i := r.index(key.blob); i >= 0 {
		r.keys[i] = key
	} else if len(r.keys) < maxAdded {
		r.keys = append(r.keys, key)
	} else {
		return fmt.Errorf("the agent holds %d keys already", maxAdded)
	}
	if key.lifetime > 0 {
		time.AfterFunc(key.lifetime, func() { r.list() }) // which drops it
	}
	return nil
}

// index drops the expired keys and finds blob. The caller holds mu.
func (r *keyring) index(blob []byte) int {
	r.keys = slices.DeleteFunc(r.keys, (*addedKey).expired)
	return slices.IndexFunc(r.keys, func(k *addedKey) bool { return bytes.Equal(k.blob, blob) })
}

func (r *keyring) find(blob []byte) (*addedKey, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if i := r.index(blob); i >= 0 {
		return r.keys[i], true
	}
	return nil, false
}

func (r *keyring) list() (keys []listed) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.keys = slices.DeleteFunc(r.keys, (*addedKey).expired)
	for _, k := range r.keys {
		keys = append(keys, listed{blob: k.blob, comment: k.comment})
	}
	return keys
}

func (r *keyring) remove(blob []byte) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	i := r.index(blob)
	if i >= 0 {
		r.keys = slices.Delete(r.keys, i, i+1)
	}
	return i >= 0
}

func (r *keyring) removeAll() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.keys = nil
}

// parseAdd hands x/crypto's server this one message, to have it parse the key.
func parseAdd(message []byte) (*addedKey, error) {
	frame := wire.AppendString(nil, message)
	defer clear(frame)
	var parsed addCatcher
	_ = agent.ServeAgent(&parsed, struct { // ends with EOF
		io.Reader
		io.Writer
	}{bytes.NewReader(frame), io.Discard})

	key := parsed.key
	switch {
	case key == nil:
		return nil, errors.New("it is malformed, or its type or a constraint is not supported\nuse --upstream for sk- keys")
	case len(key.ConstraintExtensions) > 0:
		return nil, fmt.Errorf("hwagent does not enforce the constraint %q\nuse --upstream with an agent that does",
			text.Clean(key.ConstraintExtensions[0].ExtensionName))
	}
	signer, err := ssh.NewSignerFromKey(key.PrivateKey)
	if err != nil {
		return nil, err
	}
	public := signer.PublicKey()
	if key.Certificate != nil {
		if !bytes.Equal(key.Certificate.Key.Marshal(), public.Marshal()) {
			return nil, errors.New("the certificate is for another key")
		}
		public = key.Certificate
	}
	return &addedKey{
		blob: public.Marshal(), comment: key.Comment, signer: signer, confirm: key.ConfirmBeforeUse,
		added: time.Now(), lifetime: time.Duration(key.LifetimeSecs) * time.Second,
	}, nil
}

// An addCatcher is an agent that only ever gets an add message.
type addCatcher struct {
	agent.Agent
	key *agent.AddedKey
}

func (a *addCatcher) Add(key agent.AddedKey) error {
	a.key = &key
	return nil
}

// AddedKeyStatus describes a key that is kept in memory. Its text is safe to show.
type AddedKeyStatus struct {
	Type        string `json:"type"`
	Fingerprint string `json:"fingerprint"`
	Comment     string `json:"comment"`
	Confirm     bool   `json:"confirm"`
	SecondsLeft int64  `json:"seconds_left,omitempty"` // if it has a lifetime
}

// AddedKeys returns those keys. While the agent is locked, there are none.
func (s *Server) AddedKeys() []AddedKeyStatus {
	all := []AddedKeyStatus{}
	for _, listed := range s.added.list() {
		if k, ok := s.added.find(listed.blob); ok && !s.locked() {
			kind, _, _ := wire.CutString(k.blob)
			left := max(0, k.lifetime-clock.Since(k.added))
			all = append(all, AddedKeyStatus{
				Type:        text.Clean(string(kind)),
				Fingerprint: fingerprint(k.blob),
				Comment:     k.name(),
				Confirm:     k.confirm,
				SecondsLeft: int64(math.Ceil(left.Seconds())),
			})
		}
	}
	return all
}
