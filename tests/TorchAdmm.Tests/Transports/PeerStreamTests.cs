using TorchAdmm.Nats;

namespace TorchAdmm.Tests;

public class PeerStreamTests
{
    private TimeSpan _now;

    [Fact]
    public void Reliable_messages_arrive_once_and_in_order_and_others_whole_or_not_at_all()
    {
        for (int seed = 0; seed < 40; seed++)
        {
            var random = new Random(seed);
            End sender = new(this, 1, pieceBytes: 16),
                receiver = new(this, 2, pieceBytes: 16);
            List<byte[]> sent = [];
            for (int turn = 0; turn < 60 || !sender.Stream.IsFlushed; turn++)
            {
                Assert.InRange(turn, 0, 5000);
                if (turn < 60)
                {
                    byte[] message = [(byte)(turn % 2), .. Enumerable.Repeat((byte)turn, turn)];
                    sender.Stream.Send(message, reliable: turn % 2 == 0);
                    sent.Add(message);
                }

                Tick(0.1, sender);
                sender.PassTo(receiver, packet => random.NextDouble() < seed / 100.0 ? null : packet);
                receiver.PassTo(sender, packet => random.NextDouble() < seed / 100.0 ? null : packet);
            }

            Assert.Equal([Reception.Accepted], sender.Receptions.Union(receiver.Receptions));
            Assert.Equal(sent.Where(message => message[0] == 0), receiver.Arrived.Where(message => message[0] == 0));
            Assert.All(receiver.Arrived, message => Assert.Equal(sent[message.Length - 1], message));
        }
    }

    [Fact]
    public void Mangled_packets_never_throw_or_deliver_more_than_came()
    {
        var random = new Random(1);
        End sender = new(this, 1, pieceBytes: 16),
            receiver = new(this, 2, pieceBytes: 16);
        for (int turn = 0; turn < 3000; turn++)
        {
            sender.Stream.Send(new byte[random.Next(40)], reliable: turn % 5 == 0);
            Tick(0.1, sender);
            sender.PassTo(receiver, packet => random.Next(4) == 0 ? Fuzz.Mangle(packet, random) : packet);
            receiver.PassTo(sender, packet => random.Next(4) == 0 ? Fuzz.Mangle(packet, random) : packet);
        }

        Assert.InRange(receiver.Arrived.Sum(message => message.Length), 1, sender.BytesPublished);
    }

    // The path carries one piece of 32 kB in each turn. Time is simulated, so this measures nothing of the machine.
    [Theory]
    [InlineData(20, 0, false)]
    [InlineData(20, 0, true)]
    [InlineData(20, 20, false)]
    [InlineData(20, 20, true)]
    [InlineData(4, 20, true)]
    public void A_slow_path_is_kept_full_with_a_short_queue_and_a_loss_is_made_good_once(double megabits, double stall, bool losesQueue)
    {
        const int Size = 16_000_000,
            Piece = 32 << 10;
        double turn = Piece * 8 / (megabits * 1e6),
            clean = Size * 8 / (megabits * 1e6),
            longestQueue = 0;
        End sender = new(this, 1, Piece),
            receiver = new(this, 2, Piece);
        sender.Stream.Send(new byte[Size], reliable: true);

        for (bool isHit = false; receiver.Arrived.Count == 0; Tick(turn, sender, receiver))
        {
            Assert.InRange(_now.TotalSeconds, 0, stall + 1.1 * clean);
            if (!isHit && (isHit = _now.TotalSeconds > clean / 2))
            {
                for (int tick = 0; tick < 10 * stall; tick++)
                    Tick(0.1, sender, receiver);
                sender.PassTo(receiver, _ => null, bytes: losesQueue ? int.MaxValue : 0);
            }

            longestQueue = Math.Max(longestQueue, sender.Outgoing.Sum(packet => packet.Length) * 8 / (megabits * 1e6));
            sender.PassTo(receiver, bytes: Piece);
            receiver.PassTo(sender);
        }

        Assert.InRange(longestQueue, 0, 1);
        Assert.InRange(sender.BytesPublished, Size, 1.1 * Size);
    }

    [Fact]
    public void Messages_that_may_be_lost_do_not_pile_up_on_a_stalled_path_but_signs_of_life_are_sent()
    {
        End sender = new(this, 1, 32 << 10),
            receiver = new(this, 2, 32 << 10);
        Introduce(sender, receiver);

        for (int turn = 0; turn < 200; turn++)
        {
            sender.Stream.Send(new byte[100_000], reliable: false);
            sender.Stream.Send(new byte[40], reliable: false);
            Tick(0.25, sender);
        }

        sender.PassTo(receiver);
        Assert.Equal(200, receiver.Arrived.Count(message => message.Length == 40));
        Assert.InRange(receiver.Arrived.Count(message => message.Length > 40), 1, 15);
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void A_second_process_is_refused_while_the_first_answers_and_succeeds_it_otherwise(bool firstLives)
    {
        End peer = new(this, 1, 16),
            first = new(this, 2, 16),
            second = new(this, 3, 16);
        Introduce(first, peer);

        second.Stream.Send([7], reliable: true);
        for (int turn = 0; turn < 30 && !second.Receptions.Contains(Reception.RankTaken); turn++)
        {
            second.PassTo(peer);
            first.PassTo(peer, packet => firstLives ? packet : null);
            foreach (byte[] packet in peer.Outgoing)
                first.Stream.Accept(packet);
            peer.PassTo(second);
            Tick(0.1, peer, first, second);
        }

        Assert.Equal(firstLives, second.Receptions.Contains(Reception.RankTaken));
        Assert.Equal(firstLives, peer.Receptions.Contains(Reception.RivalRefused));
        Assert.Equal(!firstLives, peer.Arrived.Any(message => message is [7]));
        Assert.DoesNotContain(Reception.RankTaken, first.Receptions);
    }

    private static void Introduce(End sender, End receiver)
    {
        sender.Stream.Send([], reliable: true);
        for (int turn = 0; turn < 3; turn++)
        {
            sender.PassTo(receiver);
            receiver.PassTo(sender);
        }

        receiver.Arrived.Clear();
    }

    private void Tick(double seconds, params End[] ends)
    {
        _now += TimeSpan.FromSeconds(seconds);
        Array.ForEach(ends, end => end.Stream.Tick());
    }

    private sealed class End
    {
        public End(PeerStreamTests test, uint process, int pieceBytes) =>
            Stream = new(process, pieceBytes, Publish, message => Arrived.Add(message.ToArray()), () => test._now);

        public PeerStream Stream { get; }

        public Queue<byte[]> Outgoing { get; } = new();

        public List<byte[]> Arrived { get; } = [];

        public HashSet<Reception> Receptions { get; } = [];

        public long BytesPublished { get; private set; }

        public void PassTo(End other, Func<byte[], byte[]?>? alter = null, int bytes = int.MaxValue)
        {
            while (bytes > 0 && Outgoing.TryDequeue(out byte[]? packet))
            {
                bytes -= packet.Length;
                if ((alter is null ? packet : alter(packet)) is { } arrives)
                    other.Receptions.Add(other.Stream.Accept(arrives));
            }
        }

        private void Publish(byte[] packet)
        {
            BytesPublished += packet.Length;
            Outgoing.Enqueue(packet);
        }
    }
}
