package terminal

import (
	"errors"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/awnumar/memguard"
	"golang.org/x/sys/unix"
)

// A key that waits in the terminal's queue goes to whichever process reads next. Once the caller has
// exited, that is its shell. Reading often does not prevent this on a busy machine.
//
// However, Linux serves one read at a time, and other readers wait until it returns. So the keyReader
// stays in a single read, which collects keys without returning. That read is interrupted only after the
// caller was seen to be still there, and the next one begins at once. If the caller has gone, the read is
// left running, and the shell gets no key until it ends.
//
// hiddenVMIN and hiddenVTIME are the terminal's VMIN and VTIME during a prompt. A read that is not
// interrupted returns after that many keys, or that many tenths of a second after the last key.
const hiddenVMIN, hiddenVTIME = 64, uint8(StopTime/(100*time.Millisecond)) + 5

// A keyReader reads a terminal's keys into locked memory, on a thread of its own.
type keyReader struct {
	fd     int // separate from the tty's descriptor, because this one blocks
	thread int
	done   chan struct{}

	stopping    atomic.Bool
	otherReader atomic.Bool // another program started to read between two of this reader's reads
	failed      atomic.Bool // the terminal was closed
}

// startKeyReader passes keys to handle, until handle returns false or the reader is stopped. It returns
// once the first read has begun.
func (t tty) startKeyReader(handle func(keys []byte) bool) (*keyReader, error) {
	fd, err := openDevice(t.path)
	if err != nil {
		return nil, err
	}
	r := &keyReader{fd: fd, done: make(chan struct{})}
	thread := make(chan int)
	go func() {
		defer close(r.done)
		thread <- lockThread()
		r.run(t, handle)
	}()
	r.thread = <-thread
	for tries := 0; tries < 1000 && !t.readInProgress() && !r.failed.Load(); tries++ {
		time.Sleep(time.Millisecond)
	}
	return r, nil
}

// lockThread gives the goroutine a thread that ends with it, and returns the thread's ID. It blocks
// SIGTTIN there, so that reading the process's own terminal from the background fails instead of stopping
// the whole process. It also blocks the other signals that the agent may get, because each would interrupt
// the read.
func lockThread() (id int) {
	runtime.LockOSThread()
	var blocked unix.Sigset_t
	for _, signal := range []unix.Signal{unix.SIGTTIN, unix.SIGCHLD, unix.SIGHUP, unix.SIGINT, unix.SIGTERM} {
		blocked.Val[0] |= 1 << (signal - 1)
	}
	_ = unix.PthreadSigmask(unix.SIG_BLOCK, &blocked, nil)
	return unix.Gettid()
}

func (r *keyReader) run(t tty, handle func(keys []byte) bool) {
	keys := memguard.NewBuffer(hiddenVMIN)
	defer keys.Destroy()
	for {
		_ = unix.SetNonblock(r.fd, false)
		if r.stopping.Load() { // This comes after SetNonblock, which could otherwise undo a stop.
			return
		}
		n, err := unix.Read(r.fd, keys.Bytes())
		if n > 0 && !handle(keys.Bytes()[:n]) {
			return
		}
		if n <= 0 && !isTemporary(err) {
			r.failed.Store(true)
			return
		}
		if t.readInProgress() {
			r.otherReader.Store(true)
		}
	}
}

// flush makes the current read return the keys that it has collected. SIGURG, which Go's runtime ignores,
// wakes the read. A read that has no keys is restarted, and then returns because the descriptor no longer
// blocks.
func (r *keyReader) flush() {
	_ = unix.SetNonblock(r.fd, true)
	_ = unix.Tgkill(unix.Getpid(), r.thread, unix.SIGURG)
}

func (r *keyReader) stop() {
	r.stopping.Store(true)
	r.flush()
	<-r.done
	_ = unix.Close(r.fd)
}

// readInProgress reports whether any process is reading from the terminal. Only then does a read of zero
// bytes fail.
func (t tty) readInProgress() bool {
	_, err := unix.Read(t.fd, nil)
	return errors.Is(err, unix.EAGAIN)
}
