using System.Globalization;
using System.Reflection;
using static TorchSharp.torch.optim.lr_scheduler;

namespace TorchAdmm;

/// <summary>
/// TorchSharp's schedulers save nothing, and stepping one to a round does not always give the rate that it would have reached.
/// So their numeric fields, and those of the schedulers within them, are saved by name.
/// </summary>
internal static class SchedulerState
{
    public static string? Names(IList<LRScheduler> schedulers) =>
        schedulers.Count == 0 ? null : string.Join(", ", schedulers.Select(scheduler => scheduler.GetType().Name));

    public static void Persist(IList<LRScheduler> schedulers, StateArchive archive)
    {
        if (schedulers.Count == 0)
            return;
        var state = new Description();
        Visit(schedulers, "", (name, value) =>
        {
            state.Add(new(name, name), value);
            return value;
        });
        state = Description.FromBytes(archive.Block(state.ToBytes()));
        if (archive.Restoring)
            Visit(schedulers, "", (name, value) =>
                Convert.ChangeType(state[new(name, name)] ?? value, value.GetType(), CultureInfo.InvariantCulture)
            );
    }

    /// <summary>Replaces every number by what the visitor returns.</summary>
    private static void Visit(IEnumerable<LRScheduler> schedulers, string path, Func<string, object, object> visit)
    {
        foreach (var (index, scheduler) in schedulers.Index())
        {
            foreach (var field in Fields(scheduler.GetType()))
            {
                string name = $"{path}{index}.{field.Name}";
                switch (field.GetValue(scheduler))
                {
                    case (int or long or float or double or bool) and var number:
                        field.SetValue(scheduler, visit(name, number));
                        break;
                    case IList<double> numbers:
                        for (int i = 0; i < numbers.Count; i++)
                            numbers[i] = (double)visit($"{name}.{i}", numbers[i]);
                        break;
                    case LRScheduler inner:
                        Visit([inner], name + ".", visit);
                        break;
                    case IEnumerable<LRScheduler> inner:
                        Visit(inner, name + ".", visit);
                        break;
                }
            }
        }
    }

    private static IEnumerable<FieldInfo> Fields(Type? type) =>
        type is null
            ? []
            : type.GetFields(BindingFlags.Instance | BindingFlags.Public | BindingFlags.NonPublic | BindingFlags.DeclaredOnly)
                .Concat(Fields(type.BaseType));
}
