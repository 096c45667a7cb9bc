package proxy

import (
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/platform/terminal"
	"hwagent/internal/text"
)

// With ControlPersist, which Ansible and many people set, ssh throws our standard error away.
// This file gets the reason for a failure to the person all the same.

func (c *connection) sayFarewell(reason error) {
	if !isDiscarded(os.Stderr) {
		return
	}
	message := "hwagent: " + text.Lines(reason.Error())
	if console, err := terminal.OpenConsole(); err == nil {
		defer console.Close()
		fmt.Fprintln(console.Out, message)
	} else if c.host != nil && c.host.Caller.IsSSH() {
		disconnect(message)
	}
}

func isDiscarded(f *os.File) bool {
	info, err := f.Stat()
	null, nullErr := os.Stat(os.DevNull)
	return err == nil && nullErr == nil && os.SameFile(info, null)
}

// disconnect turns ssh away as a server would. ssh prints that message on its own standard error, as one line.
func disconnect(message string) {
	const patience = 5 * time.Second
	oneLine := strings.NewReplacer("\nhwagent: ", "; ", "\n", "; ").Replace(message)
	fmt.Fprintf(os.Stdout, "SSH-2.0-hwagent\r\n%s", disconnectPacket(oneLine))

	// If we left first, ssh would only say that it cannot write.
	sshHasLeft := make(chan struct{})
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		close(sshHasLeft)
	}()
	select {
	case <-sshHasLeft:
	case <-time.After(patience):
	}
}

// disconnectPacket follows RFC 4253, sections 6 and 11.1.
func disconnectPacket(description string) []byte {
	const disconnectType, serviceNotAvailable = 1, 7
	const header, block, leastPadding = 5, 8, 4
	payload := ssh.Marshal(struct {
		Type                  uint8
		Reason                uint32
		Description, Language string
	}{disconnectType, serviceNotAvailable, description, ""})
	padding := leastPadding
	for (header+len(payload)+padding)%block != 0 {
		padding++
	}
	packet := binary.BigEndian.AppendUint32(nil, uint32(1+len(payload)+padding))
	packet = append(packet, byte(padding))
	packet = append(packet, payload...)
	return append(packet, make([]byte, padding)...)
}
