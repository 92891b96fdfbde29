package redists

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/varve-tsdb/varve/internal/catalogue"
	"github.com/varve-tsdb/varve/internal/resp"
)

// The release whose behaviour clients may assume.
const (
	redisVersion  = "8.2.0"
	moduleVersion = 80200
)

func ping(c *call) error {
	switch len(c.args) {
	case 0:
		c.reply.Status("PONG")
		return nil
	case 1:
		return echo(c)
	default:
		return errArity(c.name)
	}
}

func echo(c *call) error {
	c.reply.Bulk(string(c.args[0]))
	return nil
}

func (s *session) logIn(user, password []byte) error {
	given, wanted := sha256.Sum256(password), sha256.Sum256([]byte(s.store.options.Password))
	right := s.store.options.Password == "" || subtle.ConstantTimeCompare(given[:], wanted[:]) == 1
	if !right || string(user) != "default" {
		return errWrongPass
	}
	s.authenticated = true
	return nil
}

func auth(c *call) error {
	c.reply.OK()
	switch {
	case len(c.args) > 2:
		return errSyntax
	case len(c.args) == 2:
		return c.logIn(c.args[0], c.args[1])
	case c.store.options.Password == "":
		return refusal("ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?")
	default:
		return c.logIn([]byte("default"), c.args[0])
	}
}

func hello(c *call) error {
	version := int64(2)
	if c.reply.RESP3 {
		version = 3
	}
	if len(c.args) > 0 {
		var ok bool
		if version, ok = parseInt(c.args.next()); !ok {
			return refusal("ERR Protocol version is not an integer or out of range")
		}
	}
	if version != 2 && version != 3 {
		return refusal("NOPROTO unsupported protocol version")
	}
	name := []byte(c.clientName)
	for len(c.args) > 0 {
		switch option := c.args.next(); {
		case is(option, "auth") && len(c.args) >= 2:
			if err := c.logIn(c.args.next(), c.args.next()); err != nil {
				return err
			}
		case is(option, "setname") && len(c.args) >= 1:
			name = c.args.next()
		default:
			return refusal("ERR Syntax error in HELLO option '" + excerpt(option) + "'")
		}
	}
	if !c.authenticated {
		return refusal("NOAUTH HELLO must be called with the client already authenticated, or with the option AUTH <user> <pass>")
	}
	if err := c.setName(name); err != nil {
		return err
	}
	r := c.reply
	r.RESP3 = version == 3
	r.Map(7)
	replyField(r, "server", "redis")
	replyField(r, "version", redisVersion)
	r.Bulk("proto")
	r.Int(version)
	r.Bulk("id")
	r.Int(c.id)
	replyField(r, "mode", "standalone")
	replyField(r, "role", c.store.role("replica"))
	r.Bulk("modules")
	replyModules(r)
	return nil
}

// role takes the word for a replica, on which HELLO and INFO differ.
func (s *Store) role(replica string) string {
	if s.writer == nil {
		return replica
	}
	return "master"
}

func replyField(r *resp.Reply, name, value string) {
	r.Bulk(name)
	r.Bulk(value)
}

func replyModules(r *resp.Reply) {
	r.Array(1)
	r.Map(4)
	replyField(r, "name", "timeseries")
	r.Bulk("ver")
	r.Int(moduleVersion)
	replyField(r, "path", "")
	r.Bulk("args")
	r.Array(0)
}

func (s *session) setName(name []byte) error {
	if len(name) > maxNameBytes || slices.ContainsFunc(name, func(c byte) bool { return c < '!' || c > '~' }) {
		return refusal("ERR Client names cannot contain spaces, newlines or special characters.")
	}
	s.clientName = string(name)
	return nil
}

func selectDatabase(c *call) error {
	database, ok := parseInt(c.args[0])
	if !ok {
		return errInteger
	}
	if database < 0 || database >= catalogue.Databases {
		return refusal("ERR DB index is out of range")
	}
	c.database = int(database)
	c.reply.OK()
	return nil
}

func errSubcommand(c *call, subcommand string) error {
	return refusal("ERR unknown subcommand or wrong number of arguments for '" + c.name + "|" + subcommand + "'")
}

func client(c *call) error {
	switch subcommand := c.args.keyword(); {
	case subcommand == "setname" && len(c.args) == 1:
		c.reply.OK()
		return c.setName(c.args[0])
	case subcommand == "getname" && c.clientName == "":
		c.reply.Null()
	case subcommand == "getname":
		c.reply.Bulk(c.clientName)
	case subcommand == "id":
		c.reply.Int(c.id)
	case subcommand == "setinfo" && len(c.args) == 2:
		c.reply.OK()
	default:
		return errSubcommand(c, subcommand)
	}
	return nil
}

func module(c *call) error {
	if subcommand := c.args.keyword(); subcommand != "list" {
		return errSubcommand(c, subcommand)
	}
	replyModules(c.reply)
	return nil
}

// describeCommands refuses COMMAND DOCS, so redis-cli falls back on its own help.
func describeCommands(c *call) error {
	table := c.store.table
	if len(c.args) > 0 {
		if subcommand := c.args.keyword(); subcommand != "count" {
			return errSubcommand(c, subcommand)
		}
		c.reply.Int(int64(len(table)))
		return nil
	}
	c.reply.Array(len(table))
	for _, command := range table {
		c.reply.Array(6)
		c.reply.Bulk(command.name)
		c.reply.Int(int64(command.arity))
		c.reply.Set(1)
		c.reply.Status([]string{local: "fast", reads: "readonly", writes: "write", control: "fast"}[command.access])
		c.reply.Int(int64(command.places.first))
		c.reply.Int(int64(command.places.last))
		c.reply.Int(int64(command.places.step))
	}
	return nil
}

func info(c *call) error {
	counts, err := c.keyCounts()
	if err != nil {
		return err
	}
	var keyspace string
	for database, count := range counts {
		if count > 0 {
			keyspace += fmt.Sprintf("db%d:keys=%d\n", database, count)
		}
	}
	all := len(c.args) == 0 || c.args.has("all") || c.args.has("everything") || c.args.has("default")
	var shown []string
	for _, section := range []struct{ title, lines string }{
		{"Server", fmt.Sprintf("redis_version:%s\nserver_name:varve\nredis_mode:standalone\narch_bits:64\nuptime_in_seconds:%d\n",
			redisVersion, time.Since(c.store.started)/time.Second)},
		{"Persistence", "loading:0\n"},
		{"Replication", "role:" + c.store.role("slave") + "\n"},
		{"Modules", fmt.Sprintf("module:name=timeseries,ver=%d,api=1,filters=0,usedby=[],using=[],options=[]\n", moduleVersion)},
		{"Cluster", "cluster_enabled:0\n"},
		{"Keyspace", keyspace},
	} {
		if all || c.args.has(section.title) {
			shown = append(shown, "# "+section.title+"\n"+section.lines)
		}
	}
	c.reply.Text(strings.ReplaceAll(strings.Join(shown, "\n"), "\n", "\r\n"))
	return nil
}
