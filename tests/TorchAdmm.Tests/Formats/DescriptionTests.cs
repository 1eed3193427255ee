using System.Text;

namespace TorchAdmm.Tests;

public sealed class DescriptionTests
{
    private static readonly Setting Rate = new("rate", "the learning rate");

    [Fact]
    public void A_setting_is_stored_under_its_key_and_one_without_a_value_not_at_all()
    {
        var description = new Description().Add(Rate, 0.5).Add(new("noise", "the noise"), null);

        Assert.Equal("rate=0.5", Encoding.UTF8.GetString(description.ToBytes()));
    }

    [Fact]
    public void A_reworded_setting_is_still_found_under_its_old_phrase_and_its_key()
    {
        var now = new Description().Add(new("rate", "the step size") { FormerKey = Rate.Phrase }, 0.5);

        Assert.Null(now.Difference(Description.FromBytes("the learning rate=0.5\nthe noise=none"u8), "now", "then"));
        Assert.Null(now.Difference(Description.FromBytes("rate=0.5"u8), "now", "then"));
        Assert.Equal("the step size is 0.5 now but 1 then", now.Difference(Description.FromBytes("the learning rate=1"u8), "now", "then"));
    }

    [Fact]
    public void Two_descriptions_differ_exactly_when_their_values_do_also_after_storing()
    {
        var random = new Random(1);
        string?[] values = [null, "1", "a=b", "two words", "ü"];
        Setting[] settings = [.. Enumerable.Range(0, 3).Select(i => new Setting($"key{i}", $"setting {i}"))];
        string?[] Draw() => random.GetItems(values, settings.Length);
        Description Describe(string?[] drawn) =>
            settings.Zip(drawn).Aggregate(new Description(), (all, one) => all.Add(one.First, one.Second));

        for (int trial = 0; trial < 1000; trial++)
        {
            string?[] here = Draw();
            string?[] there = Draw();
            var stored = Description.FromBytes(Describe(there).ToBytes());
            Assert.Equal(here.SequenceEqual(there), Describe(here).Difference(stored, "", "") is null);
        }
    }
}
