using TorchAdmm.Nats;

namespace TorchAdmm.Tests;

public class PeerStreamTests
{
    [Fact]
    public void Reliable_messages_arrive_once_and_in_order_and_others_whole_or_not_at_all()
    {
        for (int seed = 0; seed < 40; seed++)
        {
            var random = new Random(seed);
            Queue<byte[]> there = new(),
                back = new();
            List<byte[]> sent = [],
                arrived = [];
            PeerStream sender = new(1, pieceBytes: 16, there.Enqueue, _ => { }),
                receiver = new(2, pieceBytes: 16, back.Enqueue, message => arrived.Add(message.ToArray()));
            for (int turn = 0; turn < 60 || !sender.IsFlushed; turn++)
            {
                Assert.InRange(turn, 0, 5000);
                if (turn < 60)
                {
                    byte[] message = [(byte)(turn % 2), .. Enumerable.Repeat((byte)turn, turn)];
                    sender.Send(message, reliable: turn % 2 == 0);
                    sent.Add(message);
                }

                sender.Tick();
                foreach (var (queue, end) in new[] { (there, receiver), (back, sender) })
                {
                    while (queue.TryDequeue(out byte[]? packet))
                        Assert.True(random.NextDouble() < seed / 100.0 || end.Accept(packet));
                }
            }

            Assert.Equal(sent.Where(message => message[0] == 0), arrived.Where(message => message[0] == 0));
            Assert.All(arrived, message => Assert.Equal(sent[message.Length - 1], message));
        }
    }

    [Fact]
    public void Mangled_packets_never_throw_or_deliver_more_than_came()
    {
        var random = new Random(1);
        Queue<byte[]> there = new(),
            back = new();
        long received = 0,
            delivered = 0;
        PeerStream sender = new(1, 16, there.Enqueue, _ => { }),
            receiver = new(2, 16, back.Enqueue, message => delivered += message.Length);
        for (int turn = 0; turn < 3000; turn++)
        {
            sender.Send(new byte[random.Next(40)], reliable: turn % 5 == 0);
            sender.Tick();
            while (there.TryDequeue(out byte[]? packet))
            {
                received += packet.Length + 8;
                receiver.Accept(random.Next(4) == 0 ? Fuzz.Mangle(packet, random) : packet);
            }

            while (back.TryDequeue(out byte[]? packet))
                sender.Accept(random.Next(4) == 0 ? Fuzz.Mangle(packet, random) : packet);
        }

        Assert.InRange(delivered, 1, received);
    }
}
